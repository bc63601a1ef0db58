// Complex numbers whose parts are `Real`. That comes from lanes.h on a CPU, and from warp.h on a GPU.
#pragma once

namespace {

// A GPU loads both parts at once.
struct alignas(sizeof(Real) > 8 ? sizeof(Real) : 2 * sizeof(Real)) Complex {
  Real re, im;
};

INLINE Complex operator+(Complex x, Complex y) { return {x.re + y.re, x.im + y.im}; }
INLINE Complex operator-(Complex x, Complex y) { return {x.re - y.re, x.im - y.im}; }
INLINE Complex operator-(Complex x) { return {-x.re, -x.im}; }
INLINE Complex operator*(Complex x, Complex y) {
  return {x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
}
INLINE Complex operator+(Complex x, double y) { return {x.re + y, x.im}; }
INLINE Complex operator*(Complex x, double y) { return {x.re * y, x.im * y}; }
INLINE Complex scaled(Complex z, Real x) { return {z.re * x, z.im * x}; }
INLINE void operator+=(Complex& x, Complex y) { x = x + y; }

// sum += xy, in four fused operations.
INLINE void add_product(Complex& sum, Complex x, Complex y) {
  sum = {sum.re + x.re * y.re - x.im * y.im, sum.im + x.re * y.im + x.im * y.re};
}

INLINE Complex sum_over_team(Complex z) { return {sum_over_team(z.re), sum_over_team(z.im)}; }

INLINE Real squared_modulus(Complex z) { return z.re * z.re + z.im * z.im; }

INLINE Complex reciprocal(Complex z) {
  Real scale = 1 / squared_modulus(z);
  return {z.re * scale, -z.im * scale};
}

// The principal log(1 + z), with full relative accuracy near zero.
INLINE Complex log1p(Complex z) {
  return {log(squared_modulus(z + 1), z.re * (2 + z.re) + z.im * z.im) / 2, atan2(z.im, 1 + z.re)};
}

// exp(i·angle)
INLINE Complex cis(Real angle) {
  Complex z;
  sincos(angle, &z.im, &z.re);
  return z;
}

}  // namespace
