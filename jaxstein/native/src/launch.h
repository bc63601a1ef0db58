// From a call to the launch of a compiled kernel.cu, which the call brings with it.
#pragma once

#include "calls.h"

namespace jaxstein {

struct Launch {
  std::string_view code, kernel;  // a cubin, and the name in it, which no other code has
  unsigned blocks, threads, shared_bytes;
  Job job;
};

template <class T>
T setting(ffi::Dictionary attributes, const char* name) {
  const auto given = attributes.get<T>(name);
  require(given.has_value(), "a setting is missing");
  return *given;
}

inline Launch launch_for(ffi::RemainingArgs arguments, ffi::RemainingRets results,
                         ffi::Dictionary attributes) {
  constexpr int64_t WARP = 32, THREADS = 64;
  const Call call(arguments, results, attributes, setting<int64_t>(attributes, "bits") == 32);
  const Job job = calls::entry_of(attributes).plan(call).job;
  const bool whole_warp = setting<int64_t>(attributes, "threads") == WARP;
  const int64_t tasks = task_count(job, setting<int64_t>(attributes, "units"));
  const int64_t blocks = whole_warp ? tasks : (tasks + THREADS - 1) / THREADS;
  require(blocks < int64_t{1} << 31, "the batch is too large for one launch");
  return {setting<std::string_view>(attributes, "code"),
          setting<std::string_view>(attributes, "kernel"),
          unsigned(blocks),
          unsigned(whole_warp ? WARP : THREADS),
          unsigned(setting<int64_t>(attributes, "shared_bytes")),
          job};
}

}  // namespace jaxstein
