import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxstein.base.elementary import Split, cis, inverse_gamma, log1p, scaled_erfc

pytestmark = pytest.mark.usefixtures("usual_promotion")


def test_elementary_functions_match_numpy():
    random = np.random.default_rng(0)
    scales = 10.0 ** random.uniform(-12, 12, (2, 2000))
    z = np.maximum(scales[0] * random.normal(size=2000), -0.999) + 1j * scales[1] * random.normal(size=2000)
    np.testing.assert_allclose(log1p(Split.of(jnp.asarray(z))).joined(), special.log1p(z), rtol=3e-15)
    angle = random.uniform(-50, 50, 2000)
    np.testing.assert_allclose(cis(angle).joined(), np.exp(1j * angle), rtol=0, atol=1e-14)
    alpha = np.linspace(0.01, 1.5, 50)
    np.testing.assert_allclose(inverse_gamma(alpha), special.rgamma(alpha), rtol=5e-15)
    z = np.outer(np.geomspace(1e-6, 1e3, 50), np.exp(1j * np.linspace(-1.5, 1.5, 9)))
    np.testing.assert_allclose(scaled_erfc(z), special.erfcx(z), rtol=1e-13)
