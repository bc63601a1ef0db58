// Complex numbers that record their operations, so that one pass backwards gives an analytic function's
// slopes.
#pragma once

#include "arrays.h"

namespace {

struct Tape {
  struct Entry {
    Complex adjoint, slopes[2];
    int64_t parents[2];
  };

  Entry* entries;
  int64_t count;

  // From the last entry. The first ones are the inputs.
  void run_backwards(int64_t inputs) {
    entries[count - 1].adjoint = Complex{} + 1;
    for (const Entry* entry = entries + count - 1; entry >= entries + inputs; entry--)
      for (int side = 0; side < 2; side++)
        add_product(entries[entry->parents[side]].adjoint, entry->adjoint, entry->slopes[side]);
  }
};

INLINE Complex select(Mask mask, Complex x, Complex y) { return {mask ? x.re : y.re, mask ? x.im : y.im}; }

template <int N>
INLINE Complex series(Complex z, const double (&coefficients)[N]) {
  Complex sum = Complex{} + coefficients[N - 1];
  UNROLLED for (int k = N - 2; k >= 0; k--) sum = sum * z + coefficients[k];
  return sum;
}

template <bool RECORDS>
struct Analytic {
  Complex value;
  // Its slope in the entry at `place`. So a function of one number needs no entry of its own.
  Complex factor;
  Tape* tape;
  int64_t place;

  static Analytic input(Tape& tape, Complex value) {
    if (RECORDS) tape.entries[tape.count].adjoint = Complex{};
    return {value, Complex{} + 1, &tape, tape.count++};
  }

  Analytic chained(Complex result, Complex slope) const { return {result, factor * slope, tape, place}; }

  static Analytic joined(Complex result, const Analytic& x, Complex in_x, const Analytic& y, Complex in_y) {
    if (!RECORDS) return {result, Complex{}, nullptr, 0};
    x.tape->entries[x.tape->count] = {Complex{}, {in_x, in_y}, {x.place, y.place}};
    return {result, Complex{} + 1, x.tape, x.tape->count++};
  }

  friend Analytic operator+(const Analytic& x, double y) { return {x.value + y, x.factor, x.tape, x.place}; }
  friend Analytic operator*(const Analytic& x, double y) {
    return {x.value * y, x.factor * y, x.tape, x.place};
  }
  friend Analytic operator+(const Analytic& x, const Analytic& y) {
    return joined(x.value + y.value, x, x.factor, y, y.factor);
  }
  friend Analytic operator-(const Analytic& x, const Analytic& y) { return x + y * -1.; }
  friend Analytic operator*(const Analytic& x, const Analytic& y) {
    return joined(x.value * y.value, x, x.factor * y.value, y, y.factor * x.value);
  }
  friend Analytic select(Mask mask, const Analytic& x, const Analytic& y) {
    return joined(select(mask, x.value, y.value), x, select(mask, x.factor, Complex{}), y,
                  select(mask, Complex{}, y.factor));
  }

  friend Analytic reciprocal(const Analytic& z) {
    const Complex result = reciprocal(z.value);
    return z.chained(result, -result * result);
  }

  friend Analytic sqrt(const Analytic& z) {
    const Real x = z.value.re, y = z.value.im, larger = sqrt((sqrt(squared_modulus(z.value)) + abs(x)) / 2);
    const Real smaller = y / (2 * larger);
    const Complex result = select(x >= 0, {larger, smaller}, {abs(smaller), y < 0 ? -larger : larger});
    return z.chained(result, reciprocal(result) * .5);
  }

  friend Analytic expm1(const Analytic& z) {
    constexpr double TAYLOR[] = {1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040};
    const Complex whole = scaled(cis(z.value.im), exp(z.value.re));
    return z.chained(select(squared_modulus(z.value) < 1e-3, z.value * series(z.value, TAYLOR), whole + -1),
                     whole);
  }

  // −log(1 − z)/z
  friend Analytic stretch(const Analytic& z) {
    constexpr double VALUE[] = {1, 1. / 2, 1. / 3, 1. / 4, 1. / 5},
                     SLOPE[] = {1. / 2, 2. / 3, 3. / 4, 4. / 5};
    const Mask is_small = squared_modulus(z.value) < 1e-6;
    const Complex over = reciprocal(z.value), result = -log1p(-z.value) * over;
    return z.chained(select(is_small, series(z.value, VALUE), result),
                     select(is_small, series(z.value, SLOPE), (reciprocal(-z.value + 1) - result) * over));
  }
};

}  // namespace
