// The arrays of one call: their shapes are checked, and their leading axes broadcast.
#pragma once

#include <algorithm>
#include <initializer_list>
#include <new>
#include <stdexcept>
#include <string>
#include <vector>

#include "job.h"
#include "xla/ffi/api/ffi.h"

namespace jaxstein {

namespace ffi = xla::ffi;

inline void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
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

// The size of an axis, counted from the last.
inline int64_t last_axis(const ffi::AnyBuffer& array, size_t back = 0) {
  const auto shape = array.dimensions();
  require(shape.size() > back, "an array has too few axes");
  return shape[shape.size() - 1 - back];
}

struct Call {
  std::vector<ffi::AnyBuffer> in, out;
  ffi::Dictionary attributes;
  bool on_gpu;

  Call(ffi::RemainingArgs arguments, ffi::RemainingRets results, ffi::Dictionary attributes, bool on_gpu)
      : attributes(attributes), on_gpu(on_gpu) {
    for (size_t k = 0; k < arguments.size(); k++) in.push_back(*arguments.get<ffi::AnyBuffer>(k));
    for (size_t k = 0; k < results.size(); k++) out.push_back(**results.get<ffi::AnyBuffer>(k));
  }

  void expect(size_t arguments, size_t results) const {
    require(in.size() == arguments && out.size() == results, "the number of arrays is wrong");
  }

  std::vector<int64_t> counts(const char* name) const {
    const auto given = attributes.get<ffi::Span<const int64_t>>(name);
    require(given.has_value() && given->size() > 0, "a setting is missing");
    require(given->size() <= Job::MOST_COUNTS, "there are more than 64 levels or bands");
    require(*std::min_element(given->begin(), given->end()) > 0, "a size is not positive");
    return {given->begin(), given->end()};
  }
};

enum Kind { REAL, COMPLEX };

// Of one item of a batch.
struct Shape {
  Kind kind;
  std::vector<int64_t> own;
};

// The leading axes of the first result are the batch. An argument may have size one along any of them.
class Batch {
 public:
  // There may be more shapes of results than the call has results.
  Batch(const Call& call, const std::vector<Shape>& arguments, const std::vector<Shape>& results) {
    const auto shape = call.out[0].dimensions();
    require(shape.size() >= results[0].own.size(), "a result has too few axes");
    sizes_.assign(shape.begin(), shape.end() - results[0].own.size());
    for (size_t axis = 0; axis < sizes_.size(); axis++) order_.push_back(axis);
    for (size_t k = 0; k < call.in.size(); k++) add(call.in[k], arguments.at(k), true);
    for (size_t k = 0; k < call.out.size(); k++) add(call.out[k], results.at(k), false);
  }

  int64_t size() const {
    int64_t product = 1;
    for (int64_t size : sizes_) product *= size;
    return product;
  }

  // Renumbers the items so that those which share these arrays follow each other, and says how many do.
  int64_t group_by(std::initializer_list<int> shared) {
    const auto varies = [&](size_t axis) {
      return std::any_of(shared.begin(), shared.end(), [&](int array) { return strides_[array][axis]; });
    };
    int64_t length = 1;
    for (auto axis = std::stable_partition(order_.begin(), order_.end(), varies); axis != order_.end();
         axis++)
      length *= sizes_[*axis];
    return length;
  }

  // Neighbouring axes become one wherever all arrays allow it.
  Job job(int64_t runs, int64_t run_length, const std::vector<int64_t>& counts = {}) const {
    Job job = job_;
    job.runs = runs, job.run_length = run_length, job.count_size = int(counts.size());
    std::copy(counts.begin(), counts.end(), job.counts);
    for (auto axis = order_.rbegin(); axis != order_.rend(); axis++) {
      if (sizes_[*axis] == 1) continue;
      if (continues_last(job, *axis)) {
        job.axes[job.axis_count - 1] *= sizes_[*axis];
        continue;
      }
      require(job.axis_count < Job::MOST_AXES, "more than eight maps are nested");
      for (int k = 0; k < job.array_count; k++) job.arrays[k].strides[job.axis_count] = strides_[k][*axis];
      job.axes[job.axis_count++] = sizes_[*axis];
    }
    return job;
  }

 private:
  bool continues_last(const Job& job, size_t axis) const {
    const int last = job.axis_count - 1;
    for (int k = 0; last >= 0 && k < job.array_count; k++)
      if (strides_[k][axis] != job.arrays[k].strides[last] * job.axes[last]) return false;
    return last >= 0;
  }

  void add(const ffi::AnyBuffer& array, const Shape& expected, bool may_broadcast) {
    const auto& [kind, own] = expected;
    const auto shape = array.dimensions();
    require(array.element_type() == (kind == COMPLEX ? ffi::C128 : ffi::F64), "an array has the wrong type");
    require(shape.size() == sizes_.size() + own.size(), "an array has the wrong number of axes");
    require(std::equal(own.begin(), own.end(), shape.begin() + sizes_.size()), "the shapes do not match");
    int64_t stride = kind == COMPLEX ? 2 : 1;
    for (int64_t size : own) stride *= size;
    Job::Array& added = job_.arrays[job_.array_count++];
    added.data = array.untyped_data(), added.size = stride;
    std::copy(own.rbegin(), own.rend(), added.shape);
    std::vector<int64_t>& strides = strides_.emplace_back(sizes_.size());
    for (size_t axis = sizes_.size(); axis-- > 0; stride *= shape[axis]) {
      require(shape[axis] == sizes_[axis] || (may_broadcast && shape[axis] == 1), "the batches do not match");
      strides[axis] = shape[axis] == 1 ? 0 : stride;
    }
  }

  Job job_ = {};
  std::vector<int64_t> sizes_;
  std::vector<size_t> order_;
  std::vector<std::vector<int64_t>> strides_;
};

}  // namespace jaxstein
