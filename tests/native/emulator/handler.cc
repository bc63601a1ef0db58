// The GPU's handler on a CPU. In place of a cubin, a call brings the path of a compiled threads.cc.
#include <dlfcn.h>

#include "launch.h"

namespace jaxstein {

ffi::Error emulate(ffi::RemainingArgs arguments, ffi::RemainingRets results, ffi::Dictionary attributes) {
  return guarded([&] {
    const std::vector<Launch> launches = launches_for(arguments, results, attributes);
    // What no thread writes stays NaN.
    for (size_t k = 0; k < results.size(); k++) {
      const ffi::AnyBuffer result = **results.get<ffi::AnyBuffer>(k);
      std::fill_n(static_cast<char*>(result.untyped_data()), result.size_bytes(), char(-1));
    }
    for (const Launch& launch : launches) {
      void* library = dlopen(std::string(launch.code).c_str(), RTLD_NOW);
      require(library, "the code does not load");
      const auto run =
          reinterpret_cast<void (*)(const Job*, unsigned, unsigned, unsigned)>(dlsym(library, "run"));
      run(&launch.job, launch.blocks, launch.threads, launch.shared_bytes);
    }
  });
}

}  // namespace jaxstein

XLA_FFI_DEFINE_HANDLER_SYMBOL(emulate, jaxstein::emulate,
                              xla::ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attrs());
