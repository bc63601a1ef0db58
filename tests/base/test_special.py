import numpy as np
import pytest
from scipy import special

from jaxstein.base.special import inverse_gamma, scaled_erfc

pytestmark = pytest.mark.usefixtures("usual_promotion")


def test_special_functions_match_scipy():
    alpha = np.linspace(0.01, 1.5, 50)
    np.testing.assert_allclose(inverse_gamma(alpha), special.rgamma(alpha), rtol=5e-15)
    z = np.outer(np.geomspace(1e-6, 1e3, 50), np.exp(1j * np.linspace(-1.5, 1.5, 9)))
    np.testing.assert_allclose(scaled_erfc(z), special.erfcx(z), rtol=1e-13)
