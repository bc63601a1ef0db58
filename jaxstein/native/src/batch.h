// The arrays of one call: their shapes are checked, their leading axes broadcast, and the work shared out.
#pragma once

#include <algorithm>
#include <atomic>
#include <initializer_list>
#include <memory>
#include <new>
#include <stdexcept>
#include <string>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace jaxstein {

namespace ffi = xla::ffi;

constexpr ffi::DataType REAL = ffi::F64, COMPLEX = ffi::C128;

inline void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
}

// The size of an axis, counted from the last.
inline int64_t last_axis(const ffi::AnyBuffer& array, size_t back = 0) {
  const auto shape = array.dimensions();
  require(shape.size() > back, "an array has too few axes");
  return shape[shape.size() - 1 - back];
}

// Of one item of a batch.
struct Shape {
  ffi::DataType type;
  std::vector<int64_t> own;
};

// The leading axes of the first result are the batch. An argument may have size one along any of them.
class Batch {
 public:
  Batch(const ffi::AnyBuffer& result, size_t own_axes) {
    const auto shape = result.dimensions();
    require(shape.size() >= own_axes, "a result has too few axes");
    sizes_.assign(shape.begin(), shape.end() - own_axes);
    for (size_t axis = 0; axis < sizes_.size(); axis++) order_.push_back(axis);
  }

  // Arrays are numbered in the order in which they are added. There may be more shapes than arrays.
  void arguments(const std::vector<ffi::AnyBuffer>& arrays, const std::vector<Shape>& shapes) {
    for (size_t k = 0; k < arrays.size(); k++) add(arrays[k], shapes.at(k), true);
  }
  void results(const std::vector<ffi::AnyBuffer>& arrays, const std::vector<Shape>& shapes) {
    for (size_t k = 0; k < arrays.size(); k++) add(arrays[k], shapes.at(k), false);
  }

  // The doubles in one item of an array.
  int64_t own_size(int array) const { return arrays_[array].own_size; }

  int64_t size() const {
    int64_t product = 1;
    for (int64_t size : sizes_) product *= size;
    return product;
  }

  // Renumbers the items so that those which share these arrays follow each other, and says how many do.
  int64_t group_by(std::initializer_list<int> shared) {
    const auto varies = [&](size_t axis) {
      return std::any_of(shared.begin(), shared.end(),
                         [&](int array) { return arrays_[array].strides[axis]; });
    };
    int64_t length = 1;
    for (auto axis = std::stable_partition(order_.begin(), order_.end(), varies); axis != order_.end();
         axis++)
      length *= sizes_[*axis];
    return length;
  }

  double* at(int array, int64_t item) const {
    double* data = arrays_[array].data;
    for (auto axis = order_.rbegin(); axis != order_.rend(); axis++) {
      data += item % sizes_[*axis] * arrays_[array].strides[*axis];
      item /= sizes_[*axis];
    }
    return data;
  }

 private:
  struct Array {
    double* data;
    int64_t own_size;
    std::vector<int64_t> strides;
  };

  void add(const ffi::AnyBuffer& array, const Shape& expected, bool may_broadcast) {
    const auto& [type, own] = expected;
    const auto shape = array.dimensions();
    require(array.element_type() == type, "an array has the wrong type");
    require(shape.size() == sizes_.size() + own.size(), "an array has the wrong number of axes");
    require(std::equal(own.begin(), own.end(), shape.begin() + sizes_.size()), "the shapes do not match");
    int64_t stride = type == COMPLEX ? 2 : 1;
    for (int64_t size : own) stride *= size;
    const int64_t own_size = stride;
    std::vector<int64_t> strides(sizes_.size());
    for (size_t axis = sizes_.size(); axis-- > 0; stride *= shape[axis]) {
      require(shape[axis] == sizes_[axis] || (may_broadcast && shape[axis] == 1), "the batches do not match");
      strides[axis] = shape[axis] == 1 ? 0 : stride;
    }
    arrays_.push_back({static_cast<double*>(array.untyped_data()), own_size, std::move(strides)});
  }

  std::vector<int64_t> sizes_;
  std::vector<size_t> order_;
  std::vector<Array> arrays_;
};

// Each thread keeps its working memory from call to call.
inline void* allocate(int64_t bytes) {
  struct alignas(64) Line {
    char bytes[64];
  };
  thread_local std::vector<Line> memory;
  const size_t lines = size_t(bytes) / sizeof(Line) + 1;
#ifdef SANITIZED
  if (memory.size() > lines) memory.clear();  // Spare memory would hide an overrun.
#endif
  if (memory.size() < lines) memory = std::vector<Line>(lines);
  return memory.data();
}

template <class Work>
ffi::Error guarded(const Work& work) {
  try {
    work();
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxstein's native kernel is out of memory");
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(std::string("jaxstein's native kernel: ") + error.what());
  }
}

// Calls `work(task)` for each task. It never waits for the pool, in which it may itself be running.
template <class Work>
ffi::Future share_out(ffi::ThreadPool& pool, int64_t tasks, double operations_each, Work work) {
  // Waking a thread costs about a tenth of this.
  constexpr double OPERATIONS_PER_THREAD = 1e6;
  const auto worthwhile = int64_t(double(tasks) * operations_each / OPERATIONS_PER_THREAD);
  const int64_t threads = std::max<int64_t>(1, std::min({worthwhile, tasks, pool.num_threads()}));
  struct Queue {
    explicit Queue(Work work) : work(std::move(work)) {}
    Work work;
    std::atomic<int64_t> next{0};
  };
  const auto queue = std::make_shared<Queue>(std::move(work));
  ffi::CountDownPromise done(threads);
  ffi::Future future(done);
  auto worker = [queue, tasks, done]() mutable {
    done.CountDown(guarded([&] {
      for (int64_t task; (task = queue->next++) < tasks;) queue->work(task);
    }));
  };
  for (int64_t thread = 1; thread < threads; thread++) pool.Schedule(decltype(worker)(worker));
  worker();
  return future;
}

}  // namespace jaxstein
