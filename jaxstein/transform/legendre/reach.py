"""Mean reversion that is too strong for a basis, and cannot move out of its way. The transform is then NaN."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxstein.base.arrays import Numeric, is_traced, lenient
from jaxstein.base.messages import Refusal
from jaxstein.model.kernel import ConvolutionKernel
from jaxstein.model.stein_stein import SteinStein
from jaxstein.transform.determinant import Determinant
from jaxstein.transform.legendre.basis import MAX_MODES, Legendre, modes_needed
from jaxstein.transform.method import Method


@lenient
def larger_method(
    results: Numeric, model: SteinStein, method: Method, start: Numeric, tenor: Numeric, projects_curve: bool
) -> Method | None:
    """The method to try next, if concrete results hold a NaN for that reason."""
    if isinstance(model.kernel, ConvolutionKernel) and not projects_curve:
        return None
    if not (isinstance(method, Determinant) and isinstance(method.basis, Legendre)) or is_traced(results):
        return None
    if not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(results)):
        return None
    time = model.beneath_overlay().business_time
    lengths = np.unique(time(start + tenor) - time(start))
    needed = np.max(jax.vmap(modes_needed, (None, 0))(model, jnp.asarray(lengths[lengths > 0])), initial=0.0)
    if not needed > method.size:
        return None
    if needed > MAX_MODES:
        what = "this product" if projects_curve else "a kernel that is no ConvolutionKernel"
        raise Refusal(
            f"kappa = {float(model.kappa):g} is too strong over {lengths[-1]:.3g} years for {what}: "
            f"it would take {needed:.3g} Legendre modes, and the most is {MAX_MODES}"
        )
    return method.replace(basis=Legendre(1 << int(np.ceil(np.log2(needed)))))
