// The loops for vectors of LANES doubles, which the build sets together with the instruction set.
#include "routines.h"

#include "lanes.h"
// The mathematics needs the lanes first.
#include "black.h"
#include "definite.h"
#include "fourier_sum.h"
#include "fractional.h"
#include "gaussian.h"
#include "interpolation.h"
#include "pilot.h"

namespace {

INLINE void store_apart(const Complex* from, const Complex* end, double* to, int64_t nodes, int64_t count) {
  for (; from < end; from++, to += 2 * nodes) {
    store(from->re, to, count);
    store(from->im, to + nodes, count);
  }
}

void gaussian(const Operators& op, const GaussianArrays& arrays, int64_t first, int64_t last,
              Allocate allocate) {
  const Node node = lay_out(op, static_cast<Complex*>(allocate(node_size(op) * int64_t(sizeof(Complex)))));
  const int64_t nodes = arrays.nodes;
  for (int64_t at = first; at < last; at += LANES) {
    const int64_t left = last - at;
    for (int k = 0; k < FIRST_FACTOR + op.terms; k++)
      node.coefficients[k] = load_complex(arrays.coefficients + 2 * (k * nodes + at), left);
    Real finest = {};
    const bool slopes = arrays.in_matrix;
    const Complex value =
        slopes ? log_gaussian<true>(op, node, &finest) : log_gaussian<false>(op, node, &finest);
    store(value, arrays.value + 2 * at, left);
    store(finest, arrays.finest + at, left);
    if (!slopes) continue;
    for (int k = 0; k < FIRST_FACTOR + op.terms; k++)
      store(node.in_coefficients[k], arrays.in_coefficients + 2 * (k * nodes + at), left);
    store_apart(node.in_matrix, node.in_curve, arrays.in_matrix + at, nodes, left);
    store_apart(node.in_curve, node.end, arrays.in_rest + at, nodes, left);
  }
}

void exponential(const double* from, double* to, int64_t count) {
  for (int64_t at = 0; at < count; at += LANES) {
    const Complex z = load_complex(from + 2 * at, count - at), turn = cis(z.im);
    const Real modulus = exp(z.re);
    store(Complex{turn.re * modulus, turn.im * modulus}, to + 2 * at, count - at);
  }
}

void blacks(const double* x, const double* s, double* to, int64_t count) {
  for (int64_t at = 0; at < count; at += LANES)
    store(black(load(x + at, count - at), load(s + at, count - at)), to + at, count - at);
}

void deviations(const double* x, const double* price, double* to, int64_t count) {
  for (int64_t at = 0; at < count; at += LANES)
    store(deviation(load(x + at, count - at), load(price + at, count - at)), to + at, count - at);
}

}  // namespace

const jaxstein::Routines jaxstein::ROUTINES = {::gaussian,       ::fractional,  ::pilot, ::interpolate,
                                               ::spread,         ::fourier_sum, ::waves, ::uneven_sum,
                                               ::solve_definite, ::exponential, blacks,  deviations};
