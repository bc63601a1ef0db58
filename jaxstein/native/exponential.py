"""The complex exponential. On a CPU, XLA takes its sines and cosines one at a time."""

import jax.numpy as jnp

from jaxstein.native.routine import elementwise

complex_exp = elementwise("exponential", jnp.exp, 1, complex)
complex_exp.slopes[0] = lambda tangent, result, z: tangent * result
