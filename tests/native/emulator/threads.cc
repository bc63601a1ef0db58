// kernel.cu on a CPU, thread by thread. Each runs on until it must wait, and every other block takes them in
// reverse, so a missing wait shows as a wrong result. Shared memory starts as NaN, and has no spare byte.
#include <math.h>
#include <ucontext.h>

#include <cstdio>
#include <cstdlib>
#include <mutex>
#include <vector>

#define __forceinline__ inline
#define __global__
#define __grid_constant__

namespace {

constexpr unsigned MOST_THREADS = 64, STACK_BYTES = 1 << 16;

struct {
  unsigned x;
} threadIdx, blockIdx, blockDim;

struct Thread {
  ucontext_t context;
  std::vector<char> stack = std::vector<char>(STACK_BYTES);
  bool done;
  double offered;
} threads[MOST_THREADS];

ucontext_t scheduler;
std::vector<char> shared;

[[noreturn]] void fail(const char* why) {
  std::fprintf(stderr, "the emulated GPU: %s\n", why);
  std::abort();
}

inline void* shared_memory() { return shared.data(); }
inline unsigned shared_bytes() { return unsigned(shared.size()); }
inline void __trap() { fail("a thread has trapped"); }
inline void __syncwarp() { swapcontext(&threads[threadIdx.x].context, &scheduler); }

template <class Combine>
auto exchange(double offered, Combine combine) {
  threads[threadIdx.x].offered = offered;
  __syncwarp();
  const auto result = combine();
  __syncwarp();
  return result;
}

inline double __shfl_xor_sync(unsigned, double x, int gap) {
  return exchange(x, [=] { return threads[threadIdx.x ^ gap].offered; });
}

inline bool __any_sync(unsigned, bool mask) {
  return exchange(mask, [] {
    bool found = false;
    for (unsigned k = 0; k < blockDim.x; k++) found |= threads[k].offered != 0;
    return found;
  });
}

}  // namespace

#include "kernel.cu"

namespace {

const jaxstein::Job* current_job;

void run_thread() {
  KERNEL(*current_job);
  threads[threadIdx.x].done = true;
}

void start(Thread& thread) {
  getcontext(&thread.context);
  thread.context.uc_stack = {thread.stack.data(), 0, STACK_BYTES};
  thread.context.uc_link = &scheduler;
  thread.done = false;
  makecontext(&thread.context, run_thread, 0);
}

// Says whether the thread has ended.
bool resume(unsigned number) {
  threadIdx.x = number;
  swapcontext(&scheduler, &threads[number].context);
  return threads[number].done;
}

void run_block() {
  for (unsigned k = 0; k < blockDim.x; k++) start(threads[k]);
  for (unsigned done = 0; done < blockDim.x;) {
    if (done) fail("some threads have ended while others wait");
    for (unsigned k = 0; k < blockDim.x; k++) done += resume(blockIdx.x % 2 ? blockDim.x - 1 - k : k);
  }
}

}  // namespace

extern "C" void run(const jaxstein::Job* job, unsigned blocks, unsigned thread_count, unsigned bytes) {
  static std::mutex one_launch;
  const std::lock_guard lock(one_launch);
  if (thread_count > MOST_THREADS || bytes > 48 * 1024) fail("the block is too large");
  current_job = job, blockDim.x = thread_count;
  for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
    shared = std::vector<char>(bytes, char(-1));
    run_block();
  }
}
