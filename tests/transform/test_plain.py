import numpy as np
import pytest

import jaxstein as js
from jaxstein.transform.paper import plain


def test_the_fast_path_is_the_plain_formula_past_several_turns_of_the_determinant():
    """With H = ½ the kernel is one, so that the paper's matrices need no quadrature."""
    n, step, dynamics = 24, 0.125, {"kappa": -0.5, "nu": 0.6, "rho": -0.9}
    times, model = step * np.arange(n), js.rough_stein_stein(x0=0.1, theta=0.2, hurst=0.5, **dynamics)
    matrices = step * np.tri(n, k=-1), np.minimum.outer(times, times), 0.1 + 0.2 * times
    u, w = np.array([0.5 + 1j, 0.2 + 12j, 1.0, 0.5 - 9j]), np.array([0, -1 + 3j, -2 + 90j, 0])
    expected = np.array(
        [plain.log_transform(*matrices, step, **dynamics, u=x, w=y) for x, y in zip(u, w, strict=True)]
    )
    found = js.Determinant(js.Uniform(n)).log_transform(model, n * step, u, w)
    assert np.asarray(found) == pytest.approx(expected, rel=1e-8)
    principal = js.Determinant(js.Uniform(n), js.Principal()).log_transform(model, n * step, u, w)
    assert np.abs(np.asarray(principal) - expected).max() > 3
