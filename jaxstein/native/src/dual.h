// Numbers that carry their slopes in D directions.
#pragma once

namespace {

template <int D>
struct Dual {
  Real part[1 + D];  // the value, then the slopes

  Dual() : part{} {}
  Dual(Real constant) : part{constant} {}
  Dual(double constant) : part{splat(constant)} {}

  // f(this), from f and f′ there.
  Dual chained(Real value, Real slope) const {
    Dual result(value);
    for (int d = 1; d <= D; d++) result.part[d] = slope * part[d];
    return result;
  }

  friend Dual operator+(Dual x, const Dual& y) {
    for (int d = 0; d <= D; d++) x.part[d] += y.part[d];
    return x;
  }
  friend Dual operator-(Dual x, const Dual& y) {
    for (int d = 0; d <= D; d++) x.part[d] -= y.part[d];
    return x;
  }
  friend Dual operator*(const Dual& x, const Dual& y) {
    Dual product = x * y.part[0];
    for (int d = 1; d <= D; d++) product.part[d] += x.part[0] * y.part[d];
    return product;
  }
  friend Dual operator*(const Dual& x, Real y) { return x.chained(x.part[0] * y, y); }
  friend Dual operator*(const Dual& x, double y) { return x * splat(y); }
  friend Dual operator/(const Dual& x, const Dual& y) {
    const Real over = 1 / y.part[0];
    return x * y.chained(over, -over * over);
  }
  void operator+=(const Dual& y) { *this = *this + y; }
};

template <int D>
INLINE Dual<D> exp(const Dual<D>& x) {
  const Real value = exp(x.part[0]);
  return x.chained(value, value);
}

template <int D>
INLINE Dual<D> log(const Dual<D>& x) {
  return x.chained(log(x.part[0]), 1 / x.part[0]);
}

template <int D>
INLINE void sincos(const Dual<D>& angle, Dual<D>* sine, Dual<D>* cosine) {
  Real s, c;
  sincos(angle.part[0], &s, &c);
  *sine = angle.chained(s, c);
  *cosine = angle.chained(c, -s);
}

// The sum over the lanes, in every lane.
template <int D>
INLINE Dual<D> total(Dual<D> x) {
  for (Real& part : x.part) part = sum_over_lanes(part);
  return x;
}

// An array of them: all values, and `stride` doubles on all slopes in the first direction, and so on.
template <int D>
struct Duals {
  double* data;
  int64_t stride;

  Duals operator+(int64_t offset) const { return {data + offset, stride}; }

  // One element, in every lane.
  Dual<D> operator[](int64_t index) const {
    Dual<D> x;
    for (int d = 0; d <= D; d++) x.part[d] = splat(data[d * stride + index]);
    return x;
  }

  // An element a lane, and zero in the lanes past `count`.
  Dual<D> get(int64_t at, int64_t count) const {
    Dual<D> x;
    for (int d = 0; d <= D; d++) x.part[d] = load_or_zero(data + d * stride + at, count);
    return x;
  }

  void put(int64_t at, const Dual<D>& x, int64_t count = 1) const {
    for (int d = 0; d <= D; d++) store(x.part[d], data + d * stride + at, count);
  }
};

}  // namespace
