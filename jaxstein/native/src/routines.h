// What the routines for a CPU, which are compiled for each instruction set, share with the rest.
#pragma once

#include "job.h"

namespace jaxstein {

using Routine = void (*)(const Job&, Task);

struct Routines {
  Routine gaussian, gaussian_slopes, fractional, fractional_slopes, outline, interpolate, spread, fourier_sum,
      waves, uneven_sum, normal_products, damped_solve, bounded_step, exponential, black, deviation, row,
      row_slopes, riccati, riccati_slopes;
};

// By the number of doubles in a vector.
extern const Routines routines_2, routines_4, routines_8;

// At least so many bytes for this thread, aligned for any vector and valid until the next call.
void* working_memory(int64_t bytes);

}  // namespace jaxstein
