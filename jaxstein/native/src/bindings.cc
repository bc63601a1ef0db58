// XLA's handlers, and the choice of instruction set. library.py loads this.
#include <numeric>
#include <optional>

#include "batch.h"
#include "routines.h"

namespace jaxstein {
namespace {

std::atomic<const Routines*> chosen{&routines_2};

// Tasks are no larger than this, so that one long row can use several threads.
constexpr int64_t NODES_PER_TASK = 64, ROWS_PER_TASK = 32, ELEMENTS_PER_TASK = 2048;

int64_t pieces(int64_t count, int64_t each) { return (count + each - 1) / each; }

struct Call {
  ffi::ThreadPool pool;
  std::vector<ffi::AnyBuffer> in, out;
  ffi::Dictionary attributes;

  void expect(size_t arguments, size_t results) const {
    require(in.size() == arguments && out.size() == results, "the number of arrays is wrong");
  }

  std::vector<int64_t> counts(const char* name) const {
    const auto given = attributes.get<ffi::Span<const int64_t>>(name);
    require(given.has_value() && given->size() > 0, "a setting is missing");
    require(*std::min_element(given->begin(), given->end()) > 0, "a size is not positive");
    return {given->begin(), given->end()};
  }

  // The sizes of leading blocks of matrices of order n.
  std::vector<int64_t> levels(int64_t n) const {
    const std::vector<int64_t> sizes = counts("levels");
    require(std::is_sorted(sizes.begin(), sizes.end()) && sizes.back() == n,
            "the levels must rise to the order of the matrices");
    return sizes;
  }
};

ffi::Future gaussian(Call& call) {
  const bool slopes = call.out.size() > 2;
  call.expect(9, slopes ? 5 : 2);
  const int64_t n = last_axis(call.in[0]), terms = last_axis(call.in[0], 2), nodes = last_axis(call.in[2]);
  const std::vector<int64_t> levels = call.levels(n);
  const int64_t count = int64_t(levels.size()), samples = last_axis(call.in[8], 1),
                rows = FIRST_SAMPLE + 3 * samples;
  require(terms > 0, "there is no matrix");
  require(std::max(terms * n * n, (rows + n) * count) < 1 << 28, "the operators are too large");

  enum { MATRICES, CURVE, COEFFICIENTS, TABLE, VALUE = 9, FINEST, IN_COEFFICIENTS, IN_MATRIX, IN_REST };
  Batch batch(call.out[0], 1);
  batch.arguments(call.in, {{REAL, {terms, n, n}},
                            {REAL, {n}},
                            {COMPLEX, {FIRST_FACTOR + terms, nodes}},
                            {REAL, {count}},
                            {REAL, {3, count}},
                            {REAL, {count}},
                            {REAL, {samples, count}},
                            {REAL, {samples, count}},
                            {REAL, {samples, count}}});
  batch.results(call.out, {{COMPLEX, {nodes}},
                           {REAL, {nodes}},
                           {COMPLEX, {FIRST_FACTOR + terms, nodes}},
                           {REAL, {n * (n + 1) / 2, 2 * nodes}},
                           {REAL, {n + rows * count, 2 * nodes}}});
  const int64_t per_row = pieces(nodes, NODES_PER_TASK);
  const double operations =
      double(std::min(nodes, NODES_PER_TASK) * (n * n * n + 200 * n) * (slopes ? 3 : 1));
  return share_out(call.pool, batch.size() * per_row, operations, [=](int64_t task) {
    const auto at = [&](int array) {
      return array <= FINEST || slopes ? batch.at(array, task / per_row) : nullptr;
    };
    std::vector<double> table;
    table.reserve(rows * count);
    for (int part = TABLE; part < VALUE; part++)
      table.insert(table.end(), at(part), at(part) + batch.own_size(part));
    const Operators op = {int(n),        int(terms),   int(count), int(samples),
                          levels.data(), at(MATRICES), at(CURVE),  table.data()};
    const GaussianArrays arrays = {
        nodes, at(COEFFICIENTS), at(VALUE), at(FINEST), at(IN_COEFFICIENTS), at(IN_MATRIX), at(IN_REST)};
    const int64_t first = task % per_row * NODES_PER_TASK;
    chosen.load()->gaussian(op, arrays, first, std::min(first + NODES_PER_TASK, nodes), allocate);
  });
}

ffi::Future fractional(Call& call) {
  enum { FIRST_RESULT = 7, SLOPES = 18 };
  const bool slopes = call.out.size() > SLOPES - FIRST_RESULT;
  call.expect(FIRST_RESULT, SLOPES - FIRST_RESULT + slopes);
  const int64_t n = last_axis(call.out[4]), terms = last_axis(call.in[1], 1),
                samples = last_axis(call.in[2], 1);
  const int64_t times = last_axis(call.in[3]), contour = last_axis(call.in[6]);
  const std::vector<int64_t> levels = call.levels(n);
  const int64_t count = int64_t(levels.size());
  require(n >= 2 && count <= 2 && contour <= FractionalTables::MOST_CONTOUR,
          "the tables do not suit the kernel");
  const FractionalTables sizes = {n, count, terms, samples, times, contour, {}, {}, {}, {}, {}, {}, {}};

  // Without a grid, no reversion can move, and its tables are empty.
  Batch batch(call.out[0], 1);
  batch.arguments(call.in, {{REAL, {3}},
                            {REAL, {terms, 2 * n * n + 1}},
                            {REAL, {3, samples, count}},
                            {REAL, {2, times}},
                            {REAL, {times, 2 * n}},
                            {REAL, {times ? 2 * n : 0, n, n}},
                            {COMPLEX, {3, contour}}});
  batch.results(call.out, {{REAL, {2}},
                           {REAL, {}},
                           {REAL, {count}},
                           {REAL, {2, 2}},
                           {REAL, {2, n, n}},
                           {REAL, {3, count}},
                           {REAL, {samples, count}},
                           {REAL, {samples, count}},
                           {REAL, {samples, count}},
                           {REAL, {n}},
                           {REAL, {count}},
                           {REAL, {3, FractionalLayout(sizes).end}}});
  const double operations = double(ROWS_PER_TASK * 20 * n * n * (slopes ? 4 : 1));
  return share_out(call.pool, pieces(batch.size(), ROWS_PER_TASK), operations, [=](int64_t task) {
    const int64_t first = task * ROWS_PER_TASK, last = std::min(first + ROWS_PER_TASK, batch.size());
    for (int64_t row = first; row < last; row++) {
      const auto at = [&](int array) { return batch.at(array, row); };
      const FractionalTables tables = {n,     count, terms, samples, times, contour, levels.data(),
                                       at(1), at(2), at(3), at(4),   at(5), at(6)};
      const bool same_alpha = row > first && *at(0) == *batch.at(0, row - 1);
      const double* values =
          chosen.load()->fractional(tables, at(0), same_alpha, slopes ? at(SLOPES) : nullptr, allocate);
      for (int field = FIRST_RESULT; field < SLOPES; values += batch.own_size(field++))
        std::copy_n(values, batch.own_size(field), at(field));
    }
  });
}

ffi::Future pilot(Call& call) {
  call.expect(11, 1);
  const int64_t samples = last_axis(call.in[5], 1);
  require(samples <= PilotArrays::MOST_SAMPLES, "the pilot has too many samples");
  const Shape square = {REAL, {2, 2}}, sampled = {REAL, {samples, 1}};
  Batch batch(call.out[0], 1);
  batch.arguments(call.in, {{REAL, {5}},
                            {REAL, {2}},
                            square,
                            {REAL, {2, 2, 2}},
                            {REAL, {3, 1}},
                            sampled,
                            sampled,
                            sampled,
                            {REAL, {2}},
                            {REAL, {1}},
                            square});
  batch.results(call.out, {{REAL, {4}}});
  return share_out(call.pool, batch.size(), 2e4, [=](int64_t row) {
    const auto at = [&](int array) { return batch.at(array, row); };
    const PilotArrays given = {int(samples), at(0), at(1), at(2), at(3), at(4),
                               at(5),        at(6), at(7), at(8), at(9), at(10)};
    chosen.load()->pilot(given, at(11), allocate);
  });
}

ffi::Future solve_definite(Call& call) {
  call.expect(2, 1);
  const int64_t n = last_axis(call.in[0]), columns = last_axis(call.in[1]);
  Batch batch(call.out[0], 2);
  batch.arguments(call.in, {{REAL, {n, n}}, {REAL, {n, columns}}});
  batch.results(call.out, {{REAL, {n, columns}}});
  return share_out(call.pool, batch.size(), double(n * n * (n / 6 + columns)), [=](int64_t item) {
    chosen.load()->solve_definite(batch.at(0, item), batch.at(1, item), n, columns, batch.at(2, item),
                                  allocate);
  });
}

// The first array holds the vectors and the last their images. `apply(vectors, batch, item)` gets those that
// share a map.
template <class Apply>
ffi::Future linear_map(Call& call, Batch batch, std::initializer_list<int> map, int64_t entries,
                       Apply apply) {
  const int64_t group = std::max<int64_t>(1, batch.group_by(map)), per_group = pieces(group, MOST_VECTORS);
  const double operations = 2 * double(entries) * double(2 + std::min<int64_t>(group, MOST_VECTORS));
  const int images = int(call.in.size());
  return share_out(call.pool, batch.size() / group * per_group, operations, [=](int64_t task) {
    const int64_t skipped = task % per_group * MOST_VECTORS, first = task / per_group * group + skipped;
    Vectors vectors;
    vectors.count = int(std::min<int64_t>(MOST_VECTORS, group - skipped));
    for (int k = 0; k < vectors.count; k++) {
      vectors.from[k] = batch.at(0, first + k);
      vectors.to[k] = batch.at(images, first + k);
    }
    apply(vectors, batch, first);
  });
}

template <bool TRANSPOSED>
ffi::Future interpolation(Call& call) {
  call.expect(3, 1);
  const int64_t count = last_axis(call.in[1]), points = last_axis(call.in[2]);
  Batch batch(call.out[0], 1);
  batch.arguments(call.in, {{COMPLEX, {TRANSPOSED ? points : count}}, {REAL, {count}}, {REAL, {points}}});
  batch.results(call.out, {{COMPLEX, {TRANSPOSED ? count : points}}});
  const auto routine = TRANSPOSED ? chosen.load()->spread : chosen.load()->interpolate;
  return linear_map(call, batch, {1, 2}, count * points,
                    [=](const Vectors& vectors, const Batch& all, int64_t item) {
                      routine(vectors, all.at(1, item), count, all.at(2, item), points, allocate);
                    });
}

template <bool TRANSPOSED>
ffi::Future fourier_sum(Call& call) {
  call.expect(2, 1);
  const std::vector<int64_t> sizes = call.counts("bands");
  const int64_t count = int64_t(sizes.size()), strikes = last_axis(call.in[1]);
  const int64_t points = std::accumulate(sizes.begin(), sizes.end(), int64_t{0});
  const Shape terms = {COMPLEX, {points}}, sums = {REAL, {strikes}};
  Batch batch(call.out[0], 1);
  batch.arguments(call.in, {TRANSPOSED ? sums : terms, {REAL, {count, strikes}}});
  batch.results(call.out, {TRANSPOSED ? terms : sums});
  const auto routine = TRANSPOSED ? chosen.load()->waves : chosen.load()->fourier_sum;
  return linear_map(call, batch, {1}, strikes * points,
                    [=](const Vectors& vectors, const Batch& all, int64_t item) {
                      routine(vectors, {count, strikes, sizes.data(), all.at(1, item)}, allocate);
                    });
}

ffi::Future uneven_sum(Call& call) {
  call.expect(3, 1);
  const int64_t points = last_axis(call.in[1]), count = last_axis(call.in[2]);
  Batch batch(call.out[0], 1);
  batch.arguments(call.in, {{COMPLEX, {points}}, {REAL, {points}}, {REAL, {count}}});
  batch.results(call.out, {{REAL, {count}}});
  return linear_map(
      call, batch, {1, 2}, 2 * count * points, [=](const Vectors& vectors, const Batch& all, int64_t item) {
        chosen.load()->uneven_sum(vectors, all.at(1, item), points, all.at(2, item), count, allocate);
      });
}

// `apply(first, count)` works on a stretch of arrays that all have one shape and type.
template <class Apply>
ffi::Future elementwise(Call& call, ffi::DataType type, double operations, Apply apply) {
  Batch batch(call.out[0], 0);
  batch.results(call.out, {{type, {}}});
  batch.results(call.in, {{type, {}}, {type, {}}});
  const int64_t size = batch.size();
  return share_out(
      call.pool, pieces(size, ELEMENTS_PER_TASK), operations * ELEMENTS_PER_TASK, [=](int64_t task) {
        apply(task * ELEMENTS_PER_TASK, std::min(ELEMENTS_PER_TASK, size - task * ELEMENTS_PER_TASK));
      });
}

double* data(const ffi::AnyBuffer& array) { return static_cast<double*>(array.untyped_data()); }

ffi::Future exponential(Call& call) {
  call.expect(1, 1);
  return elementwise(call, COMPLEX, 60,
                     [z = data(call.in[0]), to = data(call.out[0])](int64_t at, int64_t count) {
                       chosen.load()->exponential(z + 2 * at, to + 2 * at, count);
                     });
}

template <bool INVERSE>
ffi::Future black(Call& call) {
  call.expect(2, 1);
  const double *x = data(call.in[0]), *given = data(call.in[1]);
  const auto routine = INVERSE ? chosen.load()->deviation : chosen.load()->black;
  return elementwise(call, REAL, INVERSE ? 1500 : 250,
                     [=, to = data(call.out[0])](int64_t at, int64_t count) {
                       routine(x + at, given + at, to + at, count);
                     });
}

template <ffi::Future (*HANDLER)(Call&)>
ffi::Future handle(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                   ffi::Dictionary attributes) {
  std::optional<ffi::Future> started;
  ffi::Error error = guarded([&] {
    Call call = {pool, {}, {}, attributes};
    for (size_t k = 0; k < arguments.size(); k++) call.in.push_back(*arguments.get<ffi::AnyBuffer>(k));
    for (size_t k = 0; k < results.size(); k++) call.out.push_back(**results.get<ffi::AnyBuffer>(k));
    started.emplace(HANDLER(call));
  });
  if (started) return std::move(*started);
  ffi::Promise promise;
  ffi::Future refused(promise);
  promise.SetError(std::move(error));
  return refused;
}

const Routines* routines_with(int lanes) {
#if defined(SANITIZED)
  if (lanes > 2) return lanes == 8 ? &routines_8 : &routines_4;
#elif defined(__x86_64__)
  __builtin_cpu_init();
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (lanes == 8 && avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
    return &routines_8;
  if (lanes == 4 && avx2) return &routines_4;
#endif
  return lanes == 2 ? &routines_2 : nullptr;
}

}  // namespace
}  // namespace jaxstein

#pragma GCC visibility push(default)

#define HANDLER(name, function)                              \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(                             \
      jaxstein_##name, jaxstein::handle<jaxstein::function>, \
      xla::ffi::Ffi::Bind().Ctx<xla::ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs())

HANDLER(gaussian, gaussian);
HANDLER(gaussian_slopes, gaussian);
HANDLER(fractional, fractional);
HANDLER(fractional_slopes, fractional);
HANDLER(pilot, pilot);
HANDLER(interpolate, interpolation<false>);
HANDLER(spread, interpolation<true>);
HANDLER(fourier_sum, fourier_sum<false>);
HANDLER(waves, fourier_sum<true>);
HANDLER(uneven_sum, uneven_sum);
HANDLER(solve_definite, solve_definite);
HANDLER(exponential, exponential);
HANDLER(black, black<false>);
HANDLER(deviation, black<true>);

// Use vectors of so many doubles from now on, if this processor has them.
extern "C" bool jaxstein_use_lanes(int lanes) {
  const jaxstein::Routines* routines = jaxstein::routines_with(lanes);
  if (routines) jaxstein::chosen = routines;
  return routines;
}

// Of the sources that this was built from.
extern "C" const char* jaxstein_digest() { return DIGEST; }

#pragma GCC visibility pop
