"""A batch as arrays."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxstein as js
from jaxstein.model.stacking import taken
from tests.helpers import BP, INDEX, assert_close, no_compiling, ravelled

MATURITY = np.array([[0.1], [0.4], [1.0], [2.0]])
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.linspace(-1.5, 1.0, 7))
TRUTHS = jax.tree.map(lambda leaf: leaf * np.linspace(0.8, 1.2, 6), INDEX)


def fitted(start, surfaces, **options):
    return js.calibrate_batch(start, surfaces, devices=jax.devices()[:1], **options)


@pytest.fixture(scope="module")
def surfaces():
    return js.Surface(MATURITY, STRIKE, 1.0, js.implied_vol_batch(TRUTHS, STRIKE, MATURITY))


@pytest.fixture(scope="module")
def fits(surfaces):
    return fitted(None, surfaces)


def test_stacked_surfaces_give_back_their_models_as_arrays_a_table_and_outcomes(surfaces, fits):
    assert fits.converged.all() and (fits.status == js.Status.CONVERGED).all() and fits.rmse.max() < 0.01 * BP
    assert_close(ravelled(fits.model), ravelled(TRUTHS), atol=2e-3)
    errors = jax.vmap(lambda model, vols: js.vol_errors(model, surfaces.replace(implied_vol=vols)))(
        fits.model, surfaces.implied_vol
    )
    assert_close(fits.errors, errors, rtol=0, atol=1e-12)
    table = fits.table()
    assert table.hurst.tolist() == fits.model.kernel.hurst.tolist() and set(table.status) == {"converged"}
    assert [outcome.position for outcome in fits] == list(range(6)) and fits[1:3] == [fits[1], fits[2]]
    assert fits[-1].fit.model == taken(fits.model, 5) and fits[-1].fit.surface.shape == STRIKE.shape
    assert pickle.loads(pickle.dumps(fits)).table().equals(table)


@pytest.mark.on_cpu
def test_a_bad_surface_gets_its_reason_and_changes_no_other(surfaces, fits):
    vols, weight = surfaces.implied_vol.copy(), np.ones(surfaces.shape)
    vols[0, 1, 2], vols[2], weight[3] = np.nan, 100 * vols[2], 0.0
    found = fitted(None, surfaces.replace(implied_vol=vols, weight=weight))
    for position, cause in {0: "implied_vol must be", 2: "divide percent", 3: "every weight is zero"}.items():
        assert (
            cause in found[position].reason == found.table().reason[position] and found[position].fit is None
        )
    good = np.array([1, 4, 5])
    assert np.flatnonzero(found.converged).tolist() == good.tolist() and np.isnan(found.errors[0]).all()
    assert taken(found.model, good) == taken(fits.model, good) and np.isnan(found.model.nu[0])

    tomorrow = fitted(found.model, surfaces, starts=1)
    assert tomorrow.converged.all() and tomorrow.iterations[good].max() < fits.iterations.min()
    assert "must be" in fitted(found.model, surfaces, fixed=["hurst"])[0].reason
    with pytest.raises(ValueError, match="one set for each surface, got 6 for 1"):
        fitted(found.model, [fits[0].fit.surface])


@pytest.mark.on_cpu
def test_no_size_order_or_padding_of_the_quotes_compiles_or_changes_anything(surfaces, fits):
    columns = [x.ravel() for x in np.broadcast_arrays(MATURITY, STRIKE, 1.0, surfaces.implied_vol[2], 1.0)]
    order = np.random.default_rng(0).permutation(len(columns[0]) + 3)
    shuffled = js.Surface(*(np.append(x, [0.0 if x is columns[-1] else np.nan] * 3)[order] for x in columns))
    maturity = np.geomspace(0.1, 2.0, 40)[:, None]
    strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-1.5, 1.0, 150))
    large = js.Surface(maturity, strike, 1.0, js.implied_vol(INDEX, strike, maturity))
    with no_compiling():
        found = fitted(None, [large, shuffled, js.Surface(1.0, STRIKE[2], 1.0, surfaces.implied_vol[0, 2])])
        single = js.calibrate(js.initial_model(large), large)
    assert found[1].fit.model == fits[2].fit.model and found.rmse[0] < 0.01 * BP and single.converged
    np.testing.assert_array_equal(found[1].errors, np.append(fits.errors[2], [0, 0, 0])[order])
    with pytest.raises(ValueError, match="differ in shape"):
        found.errors  # noqa: B018


def test_workers_and_several_devices_give_the_same_fits(surfaces, fits):
    with ThreadPoolExecutor(2) as pool:
        assert_close(
            ravelled(js.calibrate_batch(None, surfaces, executor=pool).model), ravelled(fits.model), rtol=1e-9
        )


def test_keywords_give_each_surface_the_start_that_initial_model_does(surfaces):
    keywords = {"jumps": "kou", "clock": "free", "jump_rates": "free"}
    weight = np.ones(surfaces.shape)
    weight[1::2, 0] = 0
    some = js.Surface(MATURITY, STRIKE, 1.0, surfaces.implied_vol[:4], weight[:4])
    tails = [[js.Tails(1.0, 0.4, 1.0, 0.0, 0.3 + 0.01 * number)] for number in range(4)]
    options = {"max_iterations": 5, "targets": tails, "fixed": {"hurst": 0.2}}
    together, alone = (
        fitted(start, some, **options) for start in (keywords, lambda own: js.initial_model(own, **keywords))
    )
    assert [outcome.fit for outcome in together] == [outcome.fit for outcome in alone]
    single = js.calibrate(
        js.initial_model(alone[3].fit.surface, **keywords),
        alone[3].fit.surface,
        **options | {"targets": tails[3]},
    )
    assert single.loss == fitted(keywords, some, starts=1, **options).loss[3] and set(
        together.table().hurst
    ) == {0.2}
    with pytest.raises(ValueError, match=r"numbers of knots.*fits\[i\]"):
        together.model  # noqa: B018
    with pytest.raises(ValueError, match="unknown key 'jump'"):
        fitted({"jump": "kou"}, some)


def test_the_start_reads_each_smile_at_the_money():
    log_strike = np.array([[0.3, -0.2, 0.1], [0.1, 0.2, 0.3]])
    start = js.initial_model(js.Surface([[0.25], [1.0]], np.exp(log_strike), 1.0, 0.2 + 0.1 * log_strike))
    assert_close([start.curve.x0 / 0.9, start.curve.theta / 2.1], [0.2, 0.21], rtol=1e-12)
    assert start.rho > 0
