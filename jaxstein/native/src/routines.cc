// The routines for vectors of LANES doubles, which the build sets together with the instruction set.
#include "lanes.h"
// The mathematics needs the lanes first.
#include "black.h"
#include "definite.h"
#include "fourier_sum.h"
#include "fractional.h"
#include "gaussian.h"
#include "interpolation.h"
#include "outline.h"
#include "products.h"
#include "riccati.h"
#include "row.h"

namespace {

// A unit is an element.
void exponential(const Job& job, Task task) {
  const Item arrays(job, 0);
  for (int64_t at = task.first; at < task.last; at += LANES) {
    const Complex z = load_complex(arrays[0] + 2 * at, task.last - at), turn = cis(z.im);
    const Real modulus = exp(z.re);
    store(Complex{turn.re * modulus, turn.im * modulus}, arrays[1] + 2 * at, task.last - at);
  }
}

}  // namespace

const jaxstein::Routines jaxstein::ROUTINES = {
    ::gaussian<false>, ::gaussian<true>, ::fractional<0>, ::fractional<3>,  ::outline,
    ::interpolate,     ::spread,         ::fourier_sum,   ::waves,          ::uneven_sum,
    ::normal_products, ::damped_solve,   ::bounded_step,  ::exponential,    ::black<false>,
    ::black<true>,     ::row<false>,     ::row<true>,     ::riccati<false>, ::riccati<true>};
