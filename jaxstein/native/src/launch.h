// From a call to the launches of compiled forms of kernel.cu, which the call brings with it.
#pragma once

#include "calls.h"

namespace jaxstein {

struct Launch {
  std::string_view code, kernel;  // a cubin, and the name in it, which no other code has
  unsigned blocks, threads, shared_bytes;
  Job job;
};

template <class T>
T setting(ffi::Dictionary attributes, const std::string& name) {
  const auto given = attributes.get<T>(name);
  require(given.has_value(), "a setting is missing");
  return *given;
}

// A routine's steps, in order. Each has its code, its kernel and its sizes under its number.
inline std::vector<Launch> launches_for(ffi::RemainingArgs arguments, ffi::RemainingRets results,
                                        ffi::Dictionary attributes) {
  constexpr int64_t WARP = 32, THREADS = 64;
  const Job whole = calls::entry_of(attributes).plan(Call(arguments, results, attributes, true)).job;
  std::vector<Launch> launches;
  for (int64_t step = 0; step < setting<int64_t>(attributes, "steps"); step++) {
    const std::string number = std::to_string(step);
    const auto size = [&](const char* name) { return setting<int64_t>(attributes, name + number); };
    Job job = whole;
    job.run_length *= size("parts");
    const bool whole_warp = size("threads") == WARP;
    const int64_t tasks = task_count(job, size("units"));
    const int64_t blocks = whole_warp ? tasks : (tasks + THREADS - 1) / THREADS;
    require(blocks < int64_t{1} << 31, "the batch is too large for one launch");
    launches.push_back({setting<std::string_view>(attributes, "code" + number),
                        setting<std::string_view>(attributes, "kernel" + number), unsigned(blocks),
                        unsigned(whole_warp ? WARP : THREADS), unsigned(size("shared_bytes")), job});
  }
  return launches;
}

}  // namespace jaxstein
