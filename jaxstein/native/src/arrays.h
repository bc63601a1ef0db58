// The arrays of a job, and vectors of complex numbers to and from the pairs in which XLA keeps them.
#pragma once

#include "complex.h"
#include "job.h"

namespace {

using namespace jaxstein;

// Both keep a NaN in either.
INLINE double smaller(double x, double y) { return x < y || x != x ? x : y; }
INLINE double larger(double x, double y) { return x > y || x != x ? x : y; }
INLINE double root(double x) { return sqrt(splat(x))[0]; }

// The size of an axis of an array, counted from the last.
INLINE int64_t last_axis(const Job& job, int array, int back = 0) { return job.arrays[array].shape[back]; }

class Item {
 public:
  Item(const Job& job, int64_t number) : job(job) {
    UNROLLED_ON_GPU for (int axis = 0; axis < Job::MOST_AXES; axis++) {
      if (axis >= job.axis_count) break;
      place[axis] = number % job.axes[axis];
      number /= job.axes[axis];
    }
  }

  // Its part of an array.
  double* operator[](int array) const {
    double* data = static_cast<double*>(job.arrays[array].data);
    UNROLLED_ON_GPU for (int axis = 0; axis < Job::MOST_AXES; axis++) {
      if (axis >= job.axis_count) break;
      data += place[axis] * job.arrays[array].strides[axis];
    }
    return data;
  }

 private:
  const Job& job;
  int64_t place[Job::MOST_AXES] = {};
};

// A run is the items that share a linear map, and so the work of building it. The first array holds the
// vectors, and the last their images.
struct Vectors {
  int count;
  const double* from[MOST_VECTORS];
  double* to[MOST_VECTORS];

  Vectors(const Job& job, Task task) : count(MOST_VECTORS == 1 ? 1 : int(task.last - task.first)) {
    for (int k = 0; k < count; k++) {
      const Item item(job, task.run * job.run_length + task.first + k);
      from[k] = item[0], to[k] = item[job.array_count - 1];
    }
  }
};

INLINE const double* shared_by_run(const Job& job, Task task, int array) {
  return Item(job, task.run * job.run_length)[array];
}

template <class T>
INLINE T* allocate_for_lanes(int64_t count) {
  return allocate<T>(for_all_lanes(count)) + own_lanes_start(count);
}

INLINE Complex load_complex(const double* from, int64_t count) {
  return {load(from, count, 2), load(from + 1, count, 2)};
}

INLINE void store(Complex z, double* to, int64_t count) { store_pairs(z.re, z.im, to, count); }

}  // namespace
