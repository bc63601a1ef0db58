// Black's normalised price and its inverse, by the method that black.py explains.
#pragma once

#include "arrays.h"

namespace {

constexpr double LOG_ROOT_TWO_PI = 0.91893853320467274178;

// Φ(−z)/φ(z) for z ≥ 0.
INLINE Real mills(Real z) {
  // Chebyshev's fit of (z + 1) times that, in (z − 5)/(z + 5).
  constexpr double FIT[] = {
      1.1568486282918946,     -0.22948753825211318,   0.07778159886873558,     0.02507217930163978,
      -0.06617760077899582,   0.061505045840161206,   -0.03802659218771832,    0.016348231281331425,
      -0.004201290311078416,  1.9530636365484052e-05, 0.0004570438205116078,   -0.0001343742704194541,
      -2.480546663097941e-05, 2.270959149359291e-05,  -1.7721527238693433e-07, -3.2772513658038686e-06,
      3.2194150125726876e-07, 4.919558007942762e-07,  -6.735246707235891e-08,  -7.755689282319666e-08,
      1.006273629203449e-08,  1.1020770424653135e-08, -1.0770966817867951e-09, -9.545215884456858e-10,
      6.163047198655167e-11};
  return polynomial(1 - 10 / (z + 5), FIT) / (z + 1);
}

INLINE Real log_vega(Real x, Real s) { return -((x / s) * (x / s) + s * s / 4) / 2 - LOG_ROOT_TWO_PI; }

// Y(h + t) − Y(h − t) with Y = Φ/φ, for a small t.
INLINE Real expanded_gap(Real h, Real t) {
  Real y[8] = {mills(-h)};
  y[1] = 1 + h * y[0];
  UNROLLED_ON_GPU for (int k = 1; k < 7; k++) y[k + 1] = h * y[k] + double(k) * y[k - 1];
  return 2 * t * (y[1] + t * t * (1. / 6) * (y[3] + t * t * (1. / 20) * (y[5] + t * t * (1. / 42) * y[7])));
}

// The price is factor·exp(exponent), and its vega is vega·exp(exponent).
struct Price {
  Real factor, exponent, vega;
};

INLINE Price price_parts(Real x, Real s) {
  const Real h = x / s, t = s / 2, upper = mills(abs(h + t)), lower = mills(t - h);
  const Mask small = (t < 0.03) & (x > -3), near_bound = (h + t > 0) & !small;
  Real gap = upper - lower;
  if (any(small)) gap = small ? expanded_gap(h, t) : gap;
  const Price price = {at_least(gap, 0x1p-1022), log_vega(x, s), splat(1)};
  if (!any(near_bound)) return price;
  const Real vega = exp(price.exponent - x / 2), share = 1 - vega * (upper + lower);
  return {near_bound ? share : price.factor, near_bound ? x / 2 : price.exponent,
          near_bound ? vega : price.vega};
}

INLINE Real black_price(Real x, Real s) {
  const Price price = price_parts(x, s);
  return x <= -50 * s - s * s ? Real{} : price.factor * exp(price.exponent);
}

// The larger of two lower bounds.
INLINE Real first_deviation(Real x, Real log_price) {
  const Real log_share = at_most(log_price - x / 2, -0x1p-54), share = exp(log_share);
  const Mask high = log_share > -LOG_TWO;
  const Real rest = log_share > -1e-8 ? -log_share : 1 - share;
  const Real d = sqrt(at_least(high ? -PI / 2 * (log(4 * rest) + log_share) : -2 * (LOG_TWO + log_share), 0));
  const Real sum = d + sqrt(d * d - 2 * x), start = high ? sum : -2 * x / at_least(sum, 0x1p-1022);
  const Real linear = share * 2.50662827463100050242;
  return start < linear ? linear : start;
}

// Halley's method on log price against log s. A lane that is done stays as it is.
INLINE Real deviation(Real x, Real target) {
  constexpr int MOST_STEPS = 8;
  constexpr double LAST_STEP = 7.5e-7;
  const Real log_target = log(target);
  Real s = first_deviation(x, log_target), step = splat(1);
  for (int count = 0; count < MOST_STEPS && any(abs(step) > LAST_STEP); count++) {
    const Price price = price_parts(x, s);
    const Real log_price = price.exponent + log(price.factor), slope = s * price.vega / price.factor;
    const Real newton = (log_target - log_price) * (1 / slope),
               bend = 1 + (x / s) * (x / s) - s * s / 4 - slope;
    const Real next = at_most(at_least(newton / at_most(at_least(1 + newton * bend / 2, 0.3), 3), -1), 1);
    step = ((abs(step) > LAST_STEP) & (next == next)) ? next : Real{};
    // Enough of exp(step) to keep the order of convergence.
    s *= 1 + step * (1 + step * (0.5 + step * (1. / 6 + step * (1. / 24))));
  }
  return s;
}

// A unit is an element.
template <bool INVERSE>
INLINE void black(const Job& job, Task task) {
  const Item arrays(job, 0);
  for (int64_t at = task.first; at < task.last; at += LANES) {
    const int64_t left = task.last - at;
    const Real x = load(arrays[0] + at, left), given = load(arrays[1] + at, left);
    store(INVERSE ? deviation(x, given) : black_price(x, given), arrays[2] + at, left);
  }
}

}  // namespace
