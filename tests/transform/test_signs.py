import jax
import numpy as np
import pytest

import jaxstein as js
from tests.helpers import EXTREME, TRANSFORMS, reference_model, reference_nodes, riccati, varied

BASES = [pytest.param(js.Legendre(16), marks=pytest.mark.slow), js.Uniform(40)]
CROSSING = reference_model(TRANSFORMS[0]["model"])
NO_W = np.zeros(8)


def cases():
    for case in TRANSFORMS:
        u, w, _ = (np.resize(x, 8) for x in reference_nodes(case))
        yield reference_model(case["model"]), u, w, case["maturity"]
    yield EXTREME, 0.5 + 1j * np.array([3.0, 11.0, -25.0, 40.0, 3.0, 11.0, -25.0, 40.0]), NO_W, 3.0
    scattered = np.random.default_rng(0).uniform(-1, 1, (4, 8))
    yield CROSSING, abs(scattered[0]) + 40j * scattered[1], -abs(scattered[2]) + 300j * scattered[3], 1.0


@pytest.mark.parametrize("sign", [js.Lipschitz(), js.PrefactorFree()], ids=lambda sign: type(sign).__name__)
@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_the_signs_agree(basis, sign):
    for arguments in cases():
        expected = js.transform(*arguments, js.Determinant(basis))
        assert np.abs(expected).min() > 0
        np.testing.assert_allclose(
            js.transform(*arguments, js.Determinant(basis, sign)), expected, rtol=1e-10
        )


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_hybrid_is_right_until_its_proxy_fails_in_the_tail(basis):
    wrong = []
    for arguments in cases():
        right = js.transform(*arguments, js.Determinant(basis))
        ratio = js.transform(*arguments, js.Determinant(basis, js.Hybrid())) / right
        np.testing.assert_allclose(ratio**2, 1.0, rtol=1e-9)
        wrong += list(np.abs(right)[ratio.real < 0])
    assert 0 < max(wrong) < 0.03


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_principal_flips_past_a_crossing(basis):
    u = 0.5 + 1j * np.linspace(4, 60, 8)
    turns = js.crossings.rotation_count(CROSSING, u, NO_W, 1.0, basis)
    assert set(np.asarray(turns) % 2) == {0, 1}
    right = js.transform(CROSSING, u, NO_W, 1.0, js.Determinant(basis))
    got = js.transform(CROSSING, u, NO_W, 1.0, js.Determinant(basis, js.Principal()))
    np.testing.assert_allclose(got, (-1.0) ** np.asarray(turns) * np.asarray(right), rtol=1e-10)


@pytest.mark.parametrize("sign", [js.Lipschitz(constant=0.5), js.Lipschitz(max_steps=6)], ids=repr)
@pytest.mark.slow
def test_a_coarse_or_short_lipschitz_grid_is_reported_and_never_wrong(sign):
    u, method = 0.5 + 1j * np.geomspace(0.1, 20, 8), js.Determinant(BASES[1], sign)
    with pytest.raises(ValueError, match="Lipschitz grid"):
        js.transform(EXTREME, u, NO_W, 3.0, method)
    got = jax.jit(js.transform)(EXTREME, u, NO_W, 3.0, method)
    right = js.transform(EXTREME, u, NO_W, 3.0, js.Determinant(BASES[1]))
    assert np.isnan(got[-1])
    np.testing.assert_allclose(got[~np.isnan(got)], right[~np.isnan(got)], rtol=1e-10)


def errors(methods, model, expected):
    u = 0.5 + 1j * np.array([1.0, 2.0, 4.0, 8.0] * 2)
    return np.array(
        [np.abs(js.transform(model, u, NO_W, 1.0, method) - expected(u)).max() for method in methods]
    )


@pytest.mark.parametrize(
    "scheme", [lambda n: js.Determinant(js.Uniform(n)), js.Trace], ids=["uniform", "trace"]
)
@pytest.mark.slow
def test_the_grids_converge_at_an_order_between_alpha_and_one(scheme):
    def classical(nodes):
        return np.exp([riccati(0.15, 0.2, -1.2, 0.3, -0.7, u, 0.0, 1.0) for u in nodes])

    rough = varied(hurst=0.2)
    for model, expected, order in (
        (varied(hurst=0.5), classical, 1.0),
        (rough, lambda u: js.transform(rough, u, NO_W, 1.0), 0.7),
    ):
        coarse, fine = errors([scheme(40), scheme(160)], model, expected)
        assert order - 0.1 < np.log(coarse / fine) / np.log(4) < 1.1


@pytest.mark.slow
def test_legendre_converges_faster_than_order_three_alpha():
    case = TRANSFORMS[0]
    u, w, expected = reference_nodes(case)
    coarse, fine = (
        np.abs(js.transform(CROSSING, u, w, 1.0, js.Determinant(js.Legendre(n))) - np.exp(expected)).max()
        for n in (16, 32)
    )
    assert np.log2(coarse / fine) > 3 * 0.8
