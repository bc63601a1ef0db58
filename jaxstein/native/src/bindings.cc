// XLA's handlers for a CPU and for a GPU, and the choice of instruction set. native_library.py loads this.
#include <atomic>
#include <memory>
#include <optional>

#include "driver.h"

namespace jaxstein {

// Each thread keeps it from call to call.
void* working_memory(int64_t bytes) {
  struct alignas(64) Line {
    char bytes[64];
  };
  thread_local std::vector<Line> memory;
  const size_t lines = size_t(bytes) / sizeof(Line) + 1;
#ifdef SANITIZED
  if (memory.size() > lines) memory.clear();  // Spare memory would hide an overrun.
#endif
  if (memory.size() < lines) memory = std::vector<Line>(lines);
  return memory.data();
}

namespace {

std::atomic<const Routines*> chosen{&routines_2};

struct Queue {
  Queue(Routine routine, const calls::Plan& plan)
      : routine(routine), job(plan.job), units(plan.units_per_task), tasks(task_count(job, units)) {}

  void work() {
    for (int64_t number; (number = next++) < tasks;) routine(job, task_at(job, units, number));
  }

  const Routine routine;
  const Job job;
  const int64_t units, tasks;
  std::atomic<int64_t> next{0};
};

// It never waits for the pool, in which it may itself be running.
ffi::Future share_out(ffi::ThreadPool& pool, Routine routine, const calls::Plan& plan) {
  // Waking a thread costs about a tenth of this.
  constexpr double OPERATIONS_PER_THREAD = 1e6;
  const auto queue = std::make_shared<Queue>(routine, plan);
  const double operations = double(plan.job.runs * plan.job.run_length) * plan.operations_per_unit;
  const auto worthwhile = int64_t(operations / OPERATIONS_PER_THREAD);
  const int64_t threads = std::max<int64_t>(1, std::min({worthwhile, queue->tasks, pool.num_threads()}));
  ffi::CountDownPromise done(threads);
  ffi::Future future(done);
  auto worker = [queue, done]() mutable { done.CountDown(guarded([&] { queue->work(); })); };
  for (int64_t thread = 1; thread < threads; thread++) pool.Schedule(decltype(worker)(worker));
  worker();
  return future;
}

ffi::Future on_cpu(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                   ffi::Dictionary attributes) {
  std::optional<ffi::Future> started;
  ffi::Error error = guarded([&] {
    const calls::Entry& entry = calls::entry_of(attributes);
    const calls::Plan plan = entry.plan(Call(arguments, results, attributes, false));
    started.emplace(share_out(pool, chosen.load()->*entry.routine, plan));
  });
  if (started) return std::move(*started);
  ffi::Promise promise;
  ffi::Future refused(promise);
  promise.SetError(std::move(error));
  return refused;
}

ffi::Error on_gpu(void* stream, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                  ffi::Dictionary attributes) {
  return guarded([&] {
    // XLA's threads may outlive this library's destructors.
    static Driver& driver = *new Driver;
    for (const Launch& launch : launches_for(arguments, results, attributes)) driver.launch(launch, stream);
  });
}

const Routines* routines_with(int lanes) {
#if defined(SANITIZED)
  if (lanes > 2) return lanes == 8 ? &routines_8 : &routines_4;
#elif defined(__x86_64__)
  __builtin_cpu_init();
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (lanes == 8 && avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
    return &routines_8;
  if (lanes == 4 && avx2) return &routines_4;
#endif
  return lanes == 2 ? &routines_2 : nullptr;
}

}  // namespace
}  // namespace jaxstein

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxstein_on_cpu, jaxstein::on_cpu,
    xla::ffi::Ffi::Bind().Ctx<xla::ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs());

// It only launches, so XLA may record it in a CUDA graph.
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxstein_on_gpu, jaxstein::on_gpu,
    xla::ffi::Ffi::Bind().Ctx<xla::ffi::PlatformStream<void*>>().RemainingArgs().RemainingRets().Attrs(),
    {xla::ffi::Traits::kCmdBufferCompatible});

// Use vectors of so many doubles from now on, if this processor has them.
extern "C" bool jaxstein_use_lanes(int lanes) {
  const jaxstein::Routines* routines = jaxstein::routines_with(lanes);
  if (routines) jaxstein::chosen = routines;
  return routines;
}

// Of the sources that this was built from.
extern "C" const char* jaxstein_digest() { return DIGEST; }

#pragma GCC visibility pop
