import matplotlib.image
import numpy as np
import pytest

import jaxstein as js
from benchmarks import paper, quantlib
from benchmarks.common import grid
from tests.helpers import padded


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_the_papers_figures_are_drawn(tmp_path):
    paper.main(tmp_path, quick=True)
    pictures = [matplotlib.image.imread(path) for path in tmp_path.glob("*.png")]
    assert len(pictures) == 9 and all(picture.std() > 0.05 for picture in pictures)


def test_a_classical_case_that_is_also_heston_matches_quantlib():
    """With θ = 0 and H = ½, X² is Heston's variance, with κ → −2κ, σ = 2ν and a mean of ν²/(−2κ)."""
    strike, maturity = grid(3, 5)
    model = js.rough_stein_stein(x0=0.025**0.5, theta=0.0, kappa=-1.6, nu=0.4, rho=-0.7, hurst=0.5)
    expected = quantlib.pricer(lambda: quantlib.heston(kappa=3.2), strike, maturity)()
    got = [padded(js.price, model, row, time) for row, (time,) in zip(strike, maturity, strict=True)]
    np.testing.assert_allclose(got, expected, rtol=0, atol=2e-6)
