// The few functions of NVIDIA's driver that a launch needs. They are found when it runs, so that the build
// needs no CUDA toolkit.
#pragma once

#include <dlfcn.h>

#include <map>
#include <mutex>

#include "launch.h"

namespace jaxstein {

class Driver {
 public:
  Driver() : library_(dlopen("libcuda.so.1", RTLD_NOW)) {
    require(library_, "NVIDIA's driver does not load");
    find(error_name_, "cuGetErrorName");
    find(load_library_, "cuLibraryLoadData");
    find(get_kernel_, "cuLibraryGetKernel");
    find(launch_kernel_, "cuLaunchKernel");
  }

  void launch(Launch launch, void* stream) {
    if (launch.blocks == 0) return;
    void* arguments[] = {&launch.job};
    check(launch_kernel_(kernel(launch), launch.blocks, 1, 1, launch.threads, 1, 1, launch.shared_bytes,
                         stream, arguments, nullptr));
  }

 private:
  struct Loaded {
    std::string code;  // The driver reads it again for each further device.
    void* kernel = nullptr;
  };

  template <class Function>
  void find(Function& function, const char* name) {
    function = reinterpret_cast<Function>(dlsym(library_, name));
    require(function, "NVIDIA's driver is older than CUDA 12");
  }

  void check(int status) const {
    if (status == 0) return;
    const char* name = nullptr;
    error_name_(status, &name);
    throw std::runtime_error(name ? name : "CUDA has failed");
  }

  void* kernel(const Launch& launch) {
    const std::lock_guard lock(mutex_);
    const std::string name(launch.kernel);
    Loaded& loaded = loaded_[name];
    if (loaded.kernel) return loaded.kernel;
    loaded.code = launch.code;
    void* library = nullptr;
    check(load_library_(&library, loaded.code.data(), nullptr, nullptr, 0, nullptr, nullptr, 0));
    check(get_kernel_(&loaded.kernel, library, name.c_str()));
    return loaded.kernel;
  }

  void* library_;
  int (*error_name_)(int, const char**);
  int (*load_library_)(void**, const void*, void*, void*, unsigned, void*, void*, unsigned);
  int (*get_kernel_)(void**, void*, const char*);
  int (*launch_kernel_)(void*, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, void*,
                        void**, void**);
  std::mutex mutex_;
  std::map<std::string, Loaded> loaded_;
};

}  // namespace jaxstein
