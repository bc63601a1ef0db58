// The outline of log ξ from two modes. engine/inversion/outline.py explains each step and each constant.
#pragma once

#include "gaussian.h"

namespace {

// The operands, as outline.py passes them.
struct OutlineArrays {
  int samples;
  const double *numbers, *scales, *corner, *matrices, *traces, *real_symbol, *squared_symbol, *counts, *curve,
      *lost_energy, *covariance;
};

// Of the kernel with mean reversion inside it.
struct Symbols {
  double real[Job::MOST_OUTLINE_SAMPLES], squared[Job::MOST_OUTLINE_SAMPLES];
};

constexpr int RUNGS = 13, OUTLINE_NODES = RUNGS + 3;
constexpr double FIRST_RUNG = 0.2, LOG_RUNG_RATIO = 0.7097660992846865;  // up to 1000

struct Square {
  double m00, m01, m10, m11;

  double trace() const { return m00 + m11; }
  Square transposed() const { return {m00, m10, m01, m11}; }
  Square operator*(const Square& y) const {
    return {m00 * y.m00 + m01 * y.m10, m00 * y.m01 + m01 * y.m11, m10 * y.m00 + m11 * y.m10,
            m10 * y.m01 + m11 * y.m11};
  }
};

struct TwoModes {
  Square k, c, covariance;
  double g, h, lost_norm, lost_energy, kappa, nu, rho, decay, epsilon;
};

INLINE TwoModes two_modes(const OutlineArrays& given) {
  const auto square = [](const double* x, double scale) {
    return Square{x[0] * scale, x[1] * scale, x[2] * scale, x[3] * scale};
  };
  const double* numbers = given.numbers;
  return {square(given.corner, given.scales[0]),
          square(given.matrices + 4, given.scales[1]),
          square(given.covariance, numbers[1] * numbers[1]),
          given.curve[0],
          given.curve[1],
          given.traces[1],
          *given.lost_energy,
          numbers[0],
          numbers[1],
          numbers[2],
          numbers[3],
          numbers[4]};
}

// Where the values on the rungs first reach one.
INLINE double first_passage(const double* values) {
  int after = 1;
  while (after < RUNGS - 1 && !(values[after] >= 1 || values[0] >= 1)) after++;
  const auto height = [&](int rung) { return log(splat(values[rung] > 1e-30 ? values[rung] : 1e-30))[0]; };
  const double upper = height(after), power = larger((upper - height(after - 1)) / LOG_RUNG_RATIO, 0.25);
  return FIRST_RUNG * exp(splat(after * LOG_RUNG_RATIO - smaller(larger(upper / power, -10), 10)))[0];
}

// Moves a negative κ into the kernel and the curve.
INLINE void fold_reversion(TwoModes& m, const OutlineArrays& given, Symbols& symbols) {
  const double reversion = smaller(m.kappa, 0);
  const Square shifted = {1 - reversion * m.k.m00, -reversion * m.k.m01, -reversion * m.k.m10,
                          1 - reversion * m.k.m11};
  const double over = 1 / (shifted.m00 * shifted.m11 - shifted.m01 * shifted.m10);
  const Square resolvent = {shifted.m11 * over, -shifted.m01 * over, -shifted.m10 * over, shifted.m00 * over};
  double energy = 0, kept_energy = 0;
  for (int i = 0; i < given.samples; i++) {
    const double real = given.real_symbol[i], squared = given.squared_symbol[i], count = given.counts[i];
    const double kept = 1 / (1 - reversion * (real - reversion * squared));
    symbols.real[i] = (real - 2 * reversion * squared) * kept;
    symbols.squared[i] = squared * kept;
    energy += count * squared, kept_energy += count * squared * kept;
    if (i == 0) m.lost_energy *= kept;
  }
  m.lost_norm *= kept_energy / (energy + 0x1p-1022);
  m.kappa -= reversion;
  m.k = resolvent * m.k;
  m.c = resolvent * m.c * resolvent.transposed();
  m.covariance = resolvent * m.covariance * resolvent.transposed();
  const Square curve = resolvent * Square{m.g, 0, m.h, 0};
  m.g = curve.m00, m.h = curve.m10;
}

// log ξ(½ + iy) at y = 0 and on the rungs, as pairs of doubles. It is made to vanish at u = 0 and u = 1.
INLINE void two_mode_transform(const TwoModes& m, const OutlineArrays& given, const Symbols& symbols,
                               const double* y, double* values) {
  const double off = m.k.m01 + m.k.m10, weight = 1, curve[] = {m.g, m.h};
  const Square s = {2 * m.k.m00, off, off, 2 * m.k.m11}, &c = m.c, &e = m.covariance;
  const double matrices[] = {s.m00, s.m01, s.m10, s.m11, c.m00, c.m01,
                             c.m10, c.m11, e.m00, e.m01, e.m10, e.m11};
  const double traces[] = {s.trace(), m.lost_norm, 2 * (c.trace() + m.lost_norm) - (s * s).trace()};
  const int64_t size = 2;
  const Operators op = {2,           3,       1,      given.samples,  &size,        matrices,
                        curve,       &weight, traces, &m.lost_energy, symbols.real, symbols.squared,
                        given.counts};
  Complex memory[Node::size(2, 3, 1, false)];
  const Node node = lay_out(op, memory);

  double finest[OUTLINE_NODES];
  for (int at = 0; at < OUTLINE_NODES; at += LANES) {
    const Real past_rungs = lane_numbers() + double(at - RUNGS - 1);
    const Complex u = {past_rungs < 0 ? splat(0.5) : past_rungs, load(y + at, LANES)};
    Complex* factors = node.coefficients + FIRST_FACTOR;
    const Complex a = node.coefficients[A] = (u * u - u) * 0.5;
    const Complex b = node.coefficients[B] = u * (m.rho * m.nu) + m.kappa;
    node.coefficients[C] =
        (b * 2 + -m.kappa) * m.kappa + (u * u * ((m.rho - 1) * (m.rho + 1)) + u) * (m.nu * m.nu);
    factors[0] = -b, factors[1] = node.coefficients[C], factors[2] = a * -2;
    Real last_level = {};
    store(log_gaussian<false>(op, node, &last_level), values + 2 * at, LANES);
    store(last_level, finest + at, LANES);
  }
  const double at_zero = finest[OUTLINE_NODES - 2], at_one = finest[OUTLINE_NODES - 1];
  for (int i = 0; i <= RUNGS; i++) {
    values[2 * i] -= (at_zero + at_one) / 2;
    values[2 * i + 1] -= y[i] * (at_one - at_zero);
  }
}

struct Outline {
  double variance, width, fallen, gaussian_cutoff;
};

INLINE Outline find_outline(const OutlineArrays& given) {
  TwoModes m = two_modes(given);
  Symbols symbols;
  double y[OUTLINE_NODES] = {}, values[2 * OUTLINE_NODES];
  fold_reversion(m, given, symbols);

  const double growth = exp(splat(smaller(2 * m.kappa * m.k.m00, 30)))[0], tiny = m.epsilon * m.epsilon;
  const double from_curve = m.g * m.g + m.h * m.h + m.lost_energy + m.covariance.trace();
  const double plain = larger(from_curve + m.nu * m.nu * (m.c.trace() + m.lost_norm), tiny);
  const double guess = smaller(growth * plain, larger(plain, 10)), unit = 1 / root(guess);
  const double ratio = exp(splat(LOG_RUNG_RATIO))[0];
  for (int i = 1; i <= RUNGS; i++) y[i] = i == 1 ? FIRST_RUNG * unit : y[i - 1] * ratio;
  two_mode_transform(m, given, symbols, y, values);

  const auto rate = [&](int i, int part) { return -2 * values[2 * i + part] / (y[i] * y[i] + 0.25); };
  double variance = rate(guess > root(m.epsilon) ? 0 : 1, 0), bend[RUNGS], fall[RUNGS];
  variance = variance > tiny ? variance : guess;
  for (int i = 1; i <= RUNGS; i++) {
    const double re = rate(i, 0) / variance - 1, im = rate(i, 1) / variance;
    bend[i - 1] = (re * re + im * im) / (0.3 * 0.3);
    fall[i - 1] = (values[0] - values[2 * i]) / m.decay;
  }
  double bent = first_passage(bend) * unit;
  if (growth > 10) {
    variance = larger(variance, smaller(guess, 4));
    bent = smaller(bent, 1 / root(smaller(variance, 4)));
  }
  const double gaussian_cutoff = root(2 * m.decay / variance);
  const double width = smaller(larger(0.8 * bent, gaussian_cutoff / 100), gaussian_cutoff / 2);
  return {variance, width, first_passage(fall) * unit, gaussian_cutoff};
}

// A run is an item.
INLINE void outline(const Job& job, Task task) {
  const Item item(job, task.run);
  const int samples = int(last_axis(job, 5, 1));
  *reinterpret_cast<Outline*>(item[11]) =
      find_outline({samples, item[0], item[1], item[2], item[3], item[4], item[5], item[6], item[7], item[8],
                    item[9], item[10]});
}

}  // namespace
