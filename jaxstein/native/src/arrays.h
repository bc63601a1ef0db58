// Vectors of complex numbers, to and from the pairs of doubles in which XLA keeps them.
#pragma once

#include "complex.h"

namespace {

INLINE Complex load_complex(const double* from, int64_t count) {
  return {load(from, count, 2), load(from + 1, count, 2)};
}

INLINE void store(Complex z, double* to, int64_t count) {
  if (count < LANES) {
    store(z.re, to, count, 2);
    store(z.im, to + 1, count, 2);
    return;
  }
#if LANES == 2
  const Real pairs[] = {{z.re[0], z.im[0]}, {z.re[1], z.im[1]}};
#elif LANES == 4
  const Real pairs[] = {{z.re[0], z.im[0], z.re[1], z.im[1]}, {z.re[2], z.im[2], z.re[3], z.im[3]}};
#else
  const Real pairs[] = {{z.re[0], z.im[0], z.re[1], z.im[1], z.re[2], z.im[2], z.re[3], z.im[3]},
                        {z.re[4], z.im[4], z.re[5], z.im[5], z.re[6], z.im[6], z.re[7], z.im[7]}};
#endif
  store(pairs[0], to, LANES);
  store(pairs[1], to + LANES, LANES);
}

}  // namespace
