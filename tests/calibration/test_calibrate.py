import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares, lsq_linear

import jaxstein as js
from jaxstein.calibration.descent.first_order import begin, walk
from jaxstein.calibration.problem import in_rows
from tests.helpers import BP, CRUDE, INDEX, flat, padded, varied

MATURITY = np.array([[0.05], [0.25], [1.0], [2.0]])
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.linspace(-2.0, 1.2, 8))
START = js.rough_stein_stein(x0=0.15, theta=0.05, kappa=-0.5, nu=0.2, rho=-0.7, hurst=0.2)


def vols(model):
    return np.stack(
        [
            padded(js.implied_vol, model, strike, time)
            for strike, (time,) in zip(STRIKE, MATURITY, strict=True)
        ]
    )


def surface(vol, weight=1.0, strike=STRIKE):
    return js.Surface(MATURITY, strike, np.ones(STRIKE.shape), vol, np.broadcast_to(weight, STRIKE.shape))


@pytest.fixture(scope="module")
def exact():
    return vols(INDEX)


@pytest.fixture(scope="module")
def noisy(exact):
    return exact + 0.002 * np.random.default_rng(0).normal(size=exact.shape)


@pytest.mark.parametrize(
    "start",
    [None, START, varied(x0=-0.1, theta=-0.1, nu=-0.2, rho=0.5)],
    ids=["automatic", "given", "mirrored"],
)
def test_a_noise_free_surface_is_recovered(exact, start):
    fit = js.calibrate(start or js.initial_model(surface(exact)), surface(exact))
    assert fit.converged and fit.rmse < 0.01 * BP and fit.unresolved == 0
    np.testing.assert_allclose(flat(fit.model), flat(INDEX), atol=1e-3)


def test_a_start_whose_prices_underflow_still_reaches_a_minimum(exact):
    start = varied(x0=0.03, theta=0.04, nu=0.01)
    assert np.isnan(vols(start)).sum() > 8
    fit = js.calibrate(start, surface(exact))
    assert fit.converged and fit.unresolved == 0 and fit.rmse < 50 * BP
    structure = jax.tree.structure(INDEX)
    bounds = ([0.01, *[-np.inf] * 4, -1], [0.99, *[np.inf] * 4, 1])
    polished = least_squares(
        lambda x: (vols(structure.unflatten(x)) - exact).ravel(), flat(fit.model), bounds=bounds, max_nfev=10
    )
    assert fit.rmse < np.sqrt(np.mean(polished.fun**2)) + 0.01 * BP


@pytest.mark.optimised
def test_the_optimum_and_its_standard_errors_match_scipy(noisy):
    weight = np.random.default_rng(1).uniform(0.5, 2.0, noisy.shape)
    fit = js.calibrate(START, surface(noisy, weight))
    structure = jax.tree.structure(INDEX)
    other = least_squares(
        lambda x: (np.sqrt(weight) * (vols(structure.unflatten(x)) - noisy)).ravel(),
        flat(INDEX),
        diff_step=1e-6,
    )
    assert fit.converged and fit.loss <= 2 * other.cost / weight.sum() * (1 + 1e-7)
    assert fit.rmse == pytest.approx(np.sqrt(np.mean((vols(fit.model) - noisy) ** 2)), rel=1e-9)
    covariance = np.linalg.inv(other.jac.T @ other.jac) * 2 * other.cost / (noisy.size - 6)
    np.testing.assert_allclose(flat(fit.standard_error), np.sqrt(np.diag(covariance)), rtol=0.02)


def test_padding_may_hold_anything_and_flat_quotes_are_grouped(noisy):
    live = np.ones(noisy.shape, bool)
    live[1, 3:6] = False
    fit = js.calibrate(START, surface(np.where(live, noisy, np.nan), live, np.where(live, STRIKE, -1.0)))
    order = np.random.default_rng(0).permutation(live.sum())
    maturity, strike, vol = (np.broadcast_to(x, live.shape)[live][order] for x in (MATURITY, STRIKE, noisy))
    assert fit.converged
    np.testing.assert_allclose(
        flat(js.calibrate(START, js.Surface(maturity, strike, 1, vol)).model), flat(fit.model), rtol=1e-6
    )


def test_bounds_hold_and_are_reported(exact):
    fit = js.calibrate(START, surface(exact), bounds={"hurst": (0, 0.2), "kappa": (None, -2.0)})
    assert fit.converged and fit.model.kernel.hurst == 0.2 and fit.model.kappa <= -2
    assert fit.at_bound.kernel.hurst and not fit.at_bound.nu and fit.standard_error.kernel.hurst == 0


def test_the_status_is_truthful(exact):
    def fitted(vol, weight=1.0, start=START, **options):
        fit = js.calibrate(start, surface(vol, weight), **options)
        assert np.isfinite(flat(fit.model)).all() and np.isfinite(fit.rmse)
        return fit

    cut_short = fitted(exact, max_iterations=2)
    assert not cut_short.converged and cut_short.iterations == 2 and "max_iterations" in cut_short.reason
    assert fitted(exact, np.eye(4, 8)).status == js.Status.UNDERDETERMINED
    assert (
        fitted(exact, bounds=dict.fromkeys(("x0", "theta", "nu"), (0, 1e-4))).status == js.Status.UNRESOLVED
    )
    one_maturity = fitted(exact, np.eye(4)[:, 1:2])
    assert one_maturity.rmse < 0.1 * BP
    assert fitted(np.full(exact.shape, 0.2)).rmse < 0.1 * BP
    absurd = fitted(np.where(np.arange(32).reshape(4, 8) == 11, 9.0, exact))
    assert absurd.max_error > 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["kapa"]}, "kapa"),
        ({"fixed": ["kernel", "curve", "kappa", "nu", "rho"]}, "no parameter"),
        ({"bounds": {"rho": (-2, 0)}}, "rho"),
        ({"bounds": {"nu": (1, 0.5)}}, "nu"),
        ({"optimizer": "adam"}, "optimizer"),
        ({"optimizer": optax.GradientTransformationExtraArgs(len, lambda *_, hessian: 0)}, "hessian"),
        ({"roughness": -1}, "roughness"),
        ({"surface": surface(np.full(STRIKE.shape, np.nan))}, "implied_vol"),
        ({"surface": surface(np.full(STRIKE.shape, 0.2), 0.0)}, "no quotes"),
    ],
)
def test_invalid_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        js.calibrate(**{"model": START, "surface": surface(np.full(STRIKE.shape, 0.2))} | options)


@pytest.mark.slow
def test_lbfgs_with_a_fixed_parameter_under_vmap_beside_a_bad_surface():
    exact = js.implied_vol(INDEX, STRIKE, MATURITY, **CRUDE)

    def fit(vol):
        return js.calibrate(
            varied(START, kappa=-1.2), surface(vol), fixed=("kappa",), optimizer=optax.lbfgs(), **CRUDE
        )

    fits = jax.vmap(fit)(np.stack([exact, np.where(np.eye(4, 8), np.nan, exact)]))
    assert list(fits.status) == [js.Status.CONVERGED, js.Status.INVALID]
    assert fits.rmse[0] < 0.1 * BP and fits.model.kappa[0] == -1.2 and np.isnan(fits.rmse[1])


@pytest.mark.usefixtures("usual_promotion")
def test_both_kinds_of_step_retreat_from_nan():
    lower, upper = jnp.array([-jnp.inf]), jnp.array([jnp.inf])

    def residual(x):
        return jnp.log(x) + 2

    optimizer, x = js.gauss_newton(), jnp.ones(1)
    state, seen = optimizer.init(x), []
    update = jax.jit(optimizer.update)
    for _ in range(25):
        seen.append(float(x[0]))
        gradient, curvature = residual(x) / x, 1 / x[None] ** 2
        move, state = update(
            gradient,
            state,
            x,
            value=residual(x)[0] ** 2 / 2,
            curvature=curvature,
            previous_gradient=gradient,
            lower=lower,
            upper=upper,
        )
        x += move
    assert min(seen) < 0 and state.point[0] == pytest.approx(np.exp(-2))

    adam = optax.adam(optax.exponential_decay(1.5, 200, 0.5))
    best, _ = walk(
        adam, lambda x: residual(x)[0] ** 2, begin(adam, jnp.ones(1), lower, upper), lower, upper, 2000
    )
    assert best[0] == pytest.approx(np.exp(-2), rel=1e-3)


@pytest.mark.usefixtures("usual_promotion")
def test_a_parameter_that_overshoots_only_to_offset_another_does_not_stop_on_its_bound():
    # The second starts on its upper bound. The free step takes it further, and the first below zero.
    jacobian, target = np.array([[1.0, 1.0], [0.0, 0.1]]), np.array([-2.0, 3.9])
    point, lower, upper = np.ones(2), np.zeros(2), np.array([5.0, 1.0])
    residuals, optimizer = jacobian @ (point - target), js.gauss_newton(damping=1e-12)
    gradient = residuals @ jacobian
    move, _ = optimizer.update(
        gradient,
        optimizer.init(point),
        point,
        value=residuals @ residuals / 2,
        curvature=jacobian.T @ jacobian,
        previous_gradient=gradient,
        lower=lower,
        upper=upper,
    )
    np.testing.assert_allclose(
        point + move, lsq_linear(jacobian, jacobian @ target, (lower, upper)).x, atol=1e-8
    )


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.05), 5, 0.5),
        optax.contrib.sophia(0.03),
        optax.contrib.sam(optax.adam(0.05), optax.sgd(0.01)),
        optax.contrib.sam(optax.adam(0.05), optax.sgd(0.01), opaque_mode=True),
    ],
    ids=["lookahead", "sophia", "sam", "opaque sam"],
)
@pytest.mark.usefixtures("usual_promotion")
def test_optimisers_with_their_own_calling_conventions_descend(optimizer):
    lower, upper = jnp.array([-jnp.inf, 0.0]), jnp.array([jnp.inf, 3.0])
    walker = begin(optimizer, jnp.ones(2), lower, upper)
    best, _ = walk(optimizer, lambda x: jnp.sum((x - 2) ** 2), walker, lower, upper, 500)
    np.testing.assert_allclose(best, 2.0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.lookahead(optax.adam(0.01), 5, 0.5), optax.contrib.sophia(0.01)],
    ids=["lookahead", "sophia"],
)
def test_such_optimisers_calibrate_in_a_batch(optimizer):
    quotes = surface(js.implied_vol(INDEX, STRIKE, MATURITY, **CRUDE))
    options = {"fixed": ("kernel", "curve", "kappa"), "optimizer": optimizer, "starts": 1, **CRUDE}
    [outcome] = js.calibrate_batch(varied(nu=0.2, rho=-0.5), [quotes], **options)
    assert outcome.fit.rmse < 1 * BP


@pytest.mark.slow
def test_the_loop_exports_for_cuda_without_callbacks(exact):
    def everything(model, vol):
        gradient = jax.grad(lambda m: js.price(m, STRIKE, MATURITY).sum())(model)
        return jax.tree.leaves((gradient, js.calibrate(model, surface(vol))))

    def on_leaves(leaves, vol):
        return everything(jax.tree.structure(START).unflatten(leaves), vol)

    text = jax.export.export(jax.jit(on_leaves), platforms=["cuda"])(
        jax.tree.leaves(START), exact
    ).mlir_module()
    assert "custom_call" not in text
    # A product of blocks takes the matrices of all maturities and nodes at once.
    assert "tensor<4x8x8x8x24xcomplex<f64>>" in text


def test_a_traced_fit_takes_one_row_for_each_maturity_however_the_quotes_are_given():
    for spread in (
        np.asarray,
        lambda x: np.broadcast_to(x, STRIKE.shape),
        lambda x: np.broadcast_to(x, STRIKE.shape).ravel(),
    ):
        rows, _ = in_rows(js.Surface(*map(spread, (MATURITY, STRIKE, 1.0, 0.2))), None)
        assert rows.quoted.strike.shape == (4, 8)


@pytest.mark.on_cpu  # A GPU sums in no fixed order.
def test_naming_the_default_optimiser_changes_nothing():
    quotes = surface(vols(INDEX) + 0.001 * np.cos(40 * STRIKE))
    usual, named = (
        js.calibrate_batch(None, [quotes], optimizer=optimizer)[0].fit
        for optimizer in (None, pickle.loads(pickle.dumps(js.gauss_newton())))
    )
    np.testing.assert_array_equal(jax.tree.leaves(named), jax.tree.leaves(usual))
