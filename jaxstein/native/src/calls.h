// What each routine takes. A call that passes these checks becomes a job, for a CPU or a GPU.
#pragma once

#include <numeric>

#include "batch.h"
#include "routines.h"

namespace jaxstein::calls {

// A job, and how a CPU should cut it.
struct Plan {
  Job job;
  int64_t units_per_task;  // few enough that one long run can use several threads
  double operations_per_unit;
};

// The sizes of leading blocks of matrices of order n.
inline std::vector<int64_t> levels_up_to(const Call& call, int64_t n) {
  const std::vector<int64_t> sizes = call.counts("levels");
  require(std::is_sorted(sizes.begin(), sizes.end()) && sizes.back() == n,
          "the levels must rise to the order of the matrices");
  return sizes;
}

template <bool SLOPES>
Plan gaussian(const Call& call) {
  call.expect(9, SLOPES ? 5 : 2);
  const int64_t n = last_axis(call.in[0]), terms = last_axis(call.in[0], 2), nodes = last_axis(call.in[2]);
  const std::vector<int64_t> levels = levels_up_to(call, n);
  const int64_t count = int64_t(levels.size()), samples = last_axis(call.in[8], 1), rows = 5 + 3 * samples;
  require(terms > 0, "there is no matrix");
  require(std::max(terms * n * n, (rows + n) * count) < 1 << 28, "the operators are too large");
  const Shape coefficients = {COMPLEX, {3 + terms, nodes}}, each = {REAL, {count}},
              sampled = {REAL, {samples, count}};
  const Batch batch(call,
                    {{REAL, {terms, n, n}},
                     {REAL, {n}},
                     coefficients,
                     each,
                     {REAL, {3, count}},
                     each,
                     sampled,
                     sampled,
                     sampled},
                    {{COMPLEX, {nodes}},
                     {REAL, {nodes}},
                     coefficients,
                     {REAL, {n * (n + 1) / 2, 2 * nodes}},
                     {REAL, {n + rows * count, 2 * nodes}}});
  return {batch.job(batch.size(), nodes, levels), 64, double((n * n * n + 200 * n) * (SLOPES ? 3 : 1))};
}

// Of the fractional kernel's six tables, from this argument on. Without a grid, no reversion can move, and
// its tables are empty.
inline std::vector<Shape> fractional_tables(const Call& call, size_t first, int64_t n, int64_t levels) {
  const int64_t terms = last_axis(call.in[first], 1), samples = last_axis(call.in[first + 1], 1);
  const int64_t times = last_axis(call.in[first + 2]), contour = last_axis(call.in[first + 5]);
  require(n >= 2 && levels <= 2, "the tables do not suit the kernel");
  return {{REAL, {terms, 2 * n * n + 1}}, {REAL, {3, samples, levels}},      {REAL, {2, times}},
          {REAL, {times, 2 * n}},         {REAL, {times ? 2 * n : 0, n, n}}, {COMPLEX, {3, contour}}};
}

template <bool SLOPES>
Plan fractional(const Call& call) {
  call.expect(7, SLOPES ? 12 : 11);
  const int64_t n = last_axis(call.out[4]), samples = last_axis(call.in[2], 1);
  const std::vector<int64_t> levels = levels_up_to(call, n);
  const int64_t count = int64_t(levels.size()), fields = 7 + 2 * n * n + n + (5 + 3 * samples) * count;
  const Shape each = {REAL, {count}}, sampled = {REAL, {samples, count}};
  std::vector<Shape> arguments = fractional_tables(call, 1, n, count);
  arguments.insert(arguments.begin(), {REAL, {3}});
  Batch batch(call, arguments,
              {{REAL, {2}},
               {REAL, {}},
               each,
               {REAL, {2, 2}},
               {REAL, {2, n, n}},
               {REAL, {3, count}},
               sampled,
               sampled,
               sampled,
               {REAL, {n}},
               each,
               {REAL, {3, fields}}});
  require(batch.size() == 0 || batch.group_by({1, 2, 3, 4, 5, 6}) == batch.size(),
          "the items must share their tables");
  return {batch.job(1, batch.size(), levels), 32, double(20 * n * n * (SLOPES ? 4 : 1))};
}

inline Plan outline(const Call& call) {
  call.expect(11, 1);
  const int64_t samples = last_axis(call.in[5], 1);
  require(samples <= Job::MOST_OUTLINE_SAMPLES, "the outline has too many samples");
  const Shape pair = {REAL, {2}}, square = {REAL, {2, 2}}, sampled = {REAL, {samples, 1}};
  const Batch batch(call,
                    {{REAL, {5}},
                     pair,
                     square,
                     {REAL, {2, 2, 2}},
                     {REAL, {3, 1}},
                     sampled,
                     sampled,
                     sampled,
                     pair,
                     {REAL, {1}},
                     square},
                    {{REAL, {4}}});
  return {batch.job(batch.size(), 1), 1, 2e4};
}

// A GPU's call has one more result, in which each step leaves what the next needs.
template <bool SLOPES>
Plan row(const Call& call) {
  call.expect(13, (SLOPES ? 4 : 3) + call.on_gpu);
  const int64_t numbers = last_axis(call.in[0]), strikes = last_axis(call.in[1]),
                nodes = last_axis(call.in[11]);
  const int64_t terms = last_axis(call.in[8], 1), samples = last_axis(call.in[9], 1);
  const std::vector<int64_t> levels = call.counts("levels"), bands = call.counts("bands");
  const int64_t n = levels.back(), curve = call.counts("curve")[0], of_laws = numbers - curve - 5;
  const int64_t points = std::accumulate(bands.begin(), bands.end(), int64_t{0});
  const auto is_whole = [](int64_t size) { return size % Job::ROW_BLOCK == 0; };
  require(levels.size() == 2 && levels[0] < n && n <= 128, "a row has two levels that rise");
  require(curve == 2 || curve == n + 1, "a row's curve is a drift or a projection");
  require(of_laws >= 0 && of_laws <= 2 * Job::MOST_ROW_LAWS && of_laws % 2 == 0,
          "a row has up to three laws of jumps");
  require(bands.size() <= Job::MOST_ROW_BANDS && std::all_of(bands.begin(), bands.end(), is_whole),
          "a row has up to four bands of whole blocks");
  require(strikes > 0 && nodes > 1 && samples > 0 && samples <= Job::MOST_OUTLINE_SAMPLES && terms <= 64,
          "the tables do not suit a row");
  const Shape each = {REAL, {strikes}};
  std::vector<Shape> arguments = fractional_tables(call, 2, n, 2), results = {each, each, each};
  arguments.insert(arguments.begin(), {{REAL, {numbers}}, each});
  arguments.insert(arguments.end(), {{REAL, {terms, 9}},
                                     {REAL, {3, samples, 1}},
                                     {REAL, {4 + int64_t(bands.size())}},
                                     {REAL, {1 + nodes, nodes}},
                                     {REAL, {4, points}}});
  if (SLOPES) results.push_back({REAL, {numbers, strikes}});
  results.push_back({REAL, {last_axis(call.out.back())}});
  Batch batch(call, arguments, results);
  require(batch.size() == 0 || batch.group_by({2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12}) == batch.size(),
          "the items must share their tables");
  std::vector<int64_t> counts = {levels[0], n, 2, curve};
  counts.insert(counts.end(), bands.begin(), bands.end());
  return {batch.job(1, batch.size(), counts), 16, double(n * n * n * nodes + points * strikes) / 4};
}

inline Plan normal_products(const Call& call) {
  call.expect(3, 1);
  const int64_t rows = last_axis(call.in[0], 2), size = last_axis(call.in[0], 1),
                width = last_axis(call.in[0]);
  const int64_t chains = last_axis(call.in[2], 2), n = last_axis(call.in[2]);
  require(chains == rows || chains == 1, "there is a chain for each row, or one for all");
  const Batch batch(call, {{REAL, {rows, size, width}}, {REAL, {rows, width}}, {REAL, {chains, size + 1, n}}},
                    {{REAL, {n, n}}});
  return {batch.job(batch.size(), 1), 1, double(rows * size * size * (width + n))};
}

inline Plan damped_solve(const Call& call) {
  call.expect(5, 1);
  const int64_t n = last_axis(call.in[0]), columns = last_axis(call.in[4]);
  const Shape each = {REAL, {n}}, right = {REAL, {n, columns}};
  const Batch batch(call, {{REAL, {n, n}}, each, {REAL, {}}, each, right}, {right});
  return {batch.job(batch.size(), 1), 1, double(n * n * (n / 6 + columns))};
}

inline Plan bounded_step(const Call& call) {
  call.expect(9, 2);
  const int64_t n = last_axis(call.in[0]);
  const Shape square = {REAL, {n, n}}, each = {REAL, {n}}, one = {REAL, {}};
  const Batch batch(call, {square, square, one, one, each, each, each, each, each}, {each, one});
  return {batch.job(batch.size(), 1), 1, double(n * n * n / 3)};
}

// A run is the items that share the arrays of the `map`, which has so many entries.
inline Plan linear_map(Batch batch, std::initializer_list<int> map, int64_t entries,
                       const std::vector<int64_t>& counts = {}) {
  const int64_t group = std::max<int64_t>(1, batch.group_by(map));
  return {batch.job(batch.size() / group, group, counts), Job::VECTORS_PER_TASK,
          2 * double(entries) * (1 + 2 / double(group))};
}

template <bool TRANSPOSED>
Plan interpolation(const Call& call) {
  call.expect(3, 1);
  const int64_t count = last_axis(call.in[1]), points = last_axis(call.in[2]);
  const Shape from = {COMPLEX, {TRANSPOSED ? points : count}}, to = {COMPLEX, {TRANSPOSED ? count : points}};
  return linear_map(Batch(call, {from, {REAL, {count}}, {REAL, {points}}}, {to}), {1, 2}, count * points);
}

template <bool TRANSPOSED>
Plan fourier_sum(const Call& call) {
  call.expect(2, 1);
  const std::vector<int64_t> sizes = call.counts("bands");
  const int64_t strikes = last_axis(call.in[1]),
                points = std::accumulate(sizes.begin(), sizes.end(), int64_t{0});
  const Shape terms = {COMPLEX, {points}}, sums = {REAL, {strikes}},
              angles = {REAL, {int64_t(sizes.size()), strikes}};
  return linear_map(Batch(call, {TRANSPOSED ? sums : terms, angles}, {TRANSPOSED ? terms : sums}), {1},
                    strikes * points, sizes);
}

inline Plan uneven_sum(const Call& call) {
  call.expect(3, 1);
  const int64_t points = last_axis(call.in[1]), count = last_axis(call.in[2]);
  const Batch batch(call, {{COMPLEX, {points}}, {REAL, {points}}, {REAL, {count}}}, {{REAL, {count}}});
  return linear_map(batch, {1, 2}, 2 * count * points);
}

template <bool SLOPES>
Plan riccati(const Call& call) {
  call.expect(2, 1 + SLOPES);
  const int64_t nodes = last_axis(call.in[0]), height = last_axis(call.in[0], 1),
                steps = last_axis(call.in[1]);
  const std::vector<int64_t> periods = call.counts("periods");
  require(periods.size() == 1 && periods[0] <= 2 && steps % 3 == 0, "the schedule is wrong");
  require(height > 10 && (height - 10) % 4 == 0, "each law has four rows");
  const Shape rows = {COMPLEX, {height, nodes}};
  const Batch batch(call, {rows, {REAL, {3, steps}}}, {{COMPLEX, {nodes}}, rows});
  return {batch.job(batch.size(), nodes, periods), 64, double(steps * periods[0] * (SLOPES ? 3000 : 1000))};
}

// Its arrays have one shape. There is one run, and a unit is an element.
template <Kind KIND, size_t ARGUMENTS, int OPERATIONS>
Plan elementwise(const Call& call) {
  call.expect(ARGUMENTS, 1);
  const Batch batch(call, {{KIND, {}}, {KIND, {}}}, {{KIND, {}}});
  for (const ffi::AnyBuffer& argument : call.in)
    require(int64_t(argument.element_count()) == batch.size(), "the shapes do not match");
  return {batch.job(1, batch.size()), 2048, OPERATIONS};
}

// By the routine's name.
struct Entry {
  const char* name;
  Plan (*plan)(const Call&);
  Routine Routines::* routine;
};

inline const Entry& entry_of(ffi::Dictionary attributes) {
  static const Entry ENTRIES[] = {
      {"gaussian", gaussian<false>, &Routines::gaussian},
      {"gaussian_slopes", gaussian<true>, &Routines::gaussian_slopes},
      {"fractional", fractional<false>, &Routines::fractional},
      {"fractional_slopes", fractional<true>, &Routines::fractional_slopes},
      {"outline", outline, &Routines::outline},
      {"interpolate", interpolation<false>, &Routines::interpolate},
      {"spread", interpolation<true>, &Routines::spread},
      {"fourier_sum", fourier_sum<false>, &Routines::fourier_sum},
      {"waves", fourier_sum<true>, &Routines::waves},
      {"uneven_sum", uneven_sum, &Routines::uneven_sum},
      {"normal_products", normal_products, &Routines::normal_products},
      {"damped_solve", damped_solve, &Routines::damped_solve},
      {"bounded_step", bounded_step, &Routines::bounded_step},
      {"exponential", elementwise<COMPLEX, 1, 60>, &Routines::exponential},
      {"black", elementwise<REAL, 2, 250>, &Routines::black},
      {"deviation", elementwise<REAL, 2, 1500>, &Routines::deviation},
      {"row", row<false>, &Routines::row},
      {"row_slopes", row<true>, &Routines::row_slopes},
      {"riccati", riccati<false>, &Routines::riccati},
      {"riccati_slopes", riccati<true>, &Routines::riccati_slopes},
  };
  const auto name = attributes.get<std::string_view>("routine");
  for (const Entry& entry : ENTRIES)
    if (name.has_value() && *name == entry.name) return entry;
  throw std::invalid_argument("there is no such routine");
}

}  // namespace jaxstein::calls
