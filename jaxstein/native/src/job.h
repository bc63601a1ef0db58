// One call of a routine, as plain data that a CPU's threads or a GPU's can read.
#pragma once

#ifdef __CUDACC_RTC__
typedef long int64_t;
typedef unsigned long uint64_t;
#else
#include <cstdint>
#endif

namespace jaxstein {

// The arguments and then the results, whose shapes calls.h has checked. They share leading axes, which number
// the items. A complex array is pairs of real numbers.
struct Job {
  static constexpr int MOST_ARRAYS = 19, MOST_AXES = 8, MOST_COUNTS = 64;
  static constexpr int MOST_OUTLINE_SAMPLES = 24, VECTORS_PER_TASK = 32;
  // A row's bands are whole blocks of points.
  static constexpr int MOST_ROW_LAWS = 3, MOST_ROW_BANDS = 4, ROW_BLOCK = 32, MOST_OUTLINE_MEMORY = 104;

  struct Array {
    void* data;
    int64_t shape[3];  // of one item, from its last axis backwards
    int64_t size;      // of one item. This and the strides count real numbers.
    int64_t strides[MOST_AXES];
  };

  int axis_count, array_count, count_size;
  int64_t axes[MOST_AXES];  // the one that changes fastest first
  Array arrays[MOST_ARRAYS];
  int64_t counts[MOST_COUNTS];  // the sizes of the levels or of the bands
  // The work is so many runs of so many units. Each routine says what those are.
  int64_t runs, run_length;
};

// Some units of one run.
struct Task {
  int64_t run, first, last;
};

// The number of a job's tasks, if each has at most so many units.
constexpr int64_t task_count(const Job& job, int64_t units) {
  return job.runs * ((job.run_length + units - 1) / units);
}

constexpr Task task_at(const Job& job, int64_t units, int64_t number) {
  const int64_t per_run = (job.run_length + units - 1) / units, first = number % per_run * units;
  return {number / per_run, first, first + units < job.run_length ? first + units : job.run_length};
}

}  // namespace jaxstein
