"""The paper's prefactor-free formula (its section 3.4)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import lenient
from jaxstein.base.linalg import inverse, relative_eigenvalues, whitening
from jaxstein.transform.operators import Nodes, Operators
from jaxstein.transform.sign import Sign, pivoted_lu


class PrefactorFree(Sign):
    """det √Φ = √det(Re M) · Π √(1 + iλₖ), with λₖ the eigenvalues of Im M relative to Re M."""

    def log_transform(self, operators: Operators, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
        return self.assemble(operators, u, w, _factorise)


def _factorise(matrix: Array, curve: Array) -> tuple[Array, Array]:
    return _log_det(matrix), pivoted_lu(matrix, curve)[1]


@jax.custom_jvp
def _log_det(matrix: Array) -> Array:
    whiten = whitening(matrix.real)
    eigenvalues = relative_eigenvalues(matrix.imag, whiten)
    return jnp.sum(jnp.log(1 + 1j * eigenvalues) - 2 * jnp.log(jnp.diagonal(whiten)))


@_log_det.defjvp
@lenient
def _log_det_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The eigenvalues repeat at real nodes, where `eigh` has NaN second derivatives.
    return _log_det(*primals), jnp.sum(inverse(*primals).T * tangents[0])
