// One routine for a GPU. NVRTC compiles it with the macros that cuda_plans.py sets.

// tests/native/emulator has its own, to run the threads on a CPU.
#ifdef __CUDACC__
__forceinline__ void* shared_memory() {
  extern __shared__ double2 memory[];
  return memory;
}

__forceinline__ unsigned shared_bytes() {
  unsigned bytes;
  asm("mov.u32 %0, %%dynamic_smem_size;" : "=r"(bytes));
  return bytes;
}
#endif

// Cards before compute capability 7.0 copy the job to each thread instead.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 700
#define IN_PLACE
#else
#define IN_PLACE __grid_constant__
#endif

#include "warp.h"
// The mathematics needs the lanes first.
#include HEADER

// If a task takes a whole warp, that is a block.
extern "C" __global__ void KERNEL(const IN_PLACE jaxstein::Job job) {
  const int64_t number = LANES * TEAM == 1 ? int64_t(blockIdx.x) * blockDim.x + threadIdx.x : blockIdx.x;
  if (number < task_count(job, UNITS)) ROUTINE(job, task_at(job, UNITS, number));
}
