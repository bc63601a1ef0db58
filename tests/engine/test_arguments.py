"""Arguments as a DataFrame holds them."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from jaxstein.base.grouping import grouped
from jaxstein.engine.contracts import contracts
from tests.helpers import CRUDE, INDEX

SPANS = pd.to_timedelta([49, 98], unit="D")
TIMES = [
    np.timedelta64(49, "D"),
    np.timedelta64(49, "ns"),
    SPANS[0],
    SPANS,
    pd.Series(SPANS),
    datetime.timedelta(49),
    [0.5, np.timedelta64(49, "ns")],
    np.datetime64("2027-01-15"),
    datetime.date(2027, 1, 15),
    pd.Series(pd.to_datetime(["2027-01-15"], utc=True)),
]


@pytest.mark.parametrize("time", TIMES, ids=lambda time: type(time).__name__)
def test_a_date_or_a_time_span_is_refused(time):
    for call in (
        lambda: js.price(INDEX, 100.0, time, 100.0),
        lambda: js.transform(INDEX, 0.5, 0.0, time),
        lambda: js.variance_swap(INDEX, time),
        lambda: js.simulate(INDEX, time, 0, 2),
        lambda: js.black_price(0.2, 1.0, time),
        lambda: js.black_implied_vol(0.05, 1.0, time),
        lambda: js.Surface(time, 1.0, 1.0, 0.2),
        lambda: js.PiecewiseLinear(time, 0.2),
    ):
        with pytest.raises(ValueError, match="not a date or a time span"):
            call()


def test_a_traced_side_must_be_true_or_false():
    price = jax.jit(lambda side: js.price(INDEX, 0.9, 1.0, is_call=side, **CRUDE))
    call, put, *others = price(np.array([1.0, 0.0, -1.0, 2.0, np.nan]))
    assert call - put == pytest.approx(0.1) and np.isnan(others).all()
    assert np.isnan(jax.jit(lambda side: js.black_price(0.2, 1.0, 1.0, is_call=side))(-1))


@pytest.mark.parametrize("seed", range(20))
def test_grouping_returns_each_element_to_its_place_and_saves_work(seed):
    random = np.random.default_rng(seed)
    shape = [(500,), (40, 9), (30, 1)][seed % 3]
    maturity = random.choice(random.random(6), shape, p=random.dirichlet(np.full(6, 0.4)))
    strike, seen = random.random(shape[:-1] + (5,) if shape[-1] == 1 else shape), []

    def work(terms):
        seen.append(terms.maturity.size)
        return np.stack(np.broadcast_arrays(terms.maturity, terms.strike + terms.forward), axis=-1)

    terms = contracts(strike, maturity, 2.0)
    np.testing.assert_array_equal(grouped(work, terms, row_cost=150), work(terms))
    assert seen[0] <= 16


@pytest.mark.slow
def test_flat_arrays_take_a_transform_per_maturity_also_for_a_traced_model():
    random = np.random.default_rng(0)
    maturity, strike = np.array([[0.0], [0.5], [1.0]]), random.uniform(0.8, 1.2, (3, 16))
    is_call, order = random.random((3, 16)) < 0.5, random.permutation(48)
    flat = [np.broadcast_to(x, strike.shape).ravel()[order] for x in (strike, maturity, is_call)]
    expected = np.ravel(js.price(INDEX, strike, maturity, is_call=is_call, **CRUDE))[order]
    np.testing.assert_allclose(js.price(INDEX, *flat[:2], is_call=flat[2], **CRUDE), expected, atol=1e-14)
    stacked = INDEX.replace(nu=np.full(2, INDEX.nu))
    np.testing.assert_allclose(
        js.price_batch(stacked, *flat[:2], is_call=flat[2], **CRUDE)[1], expected, atol=1e-14
    )

    closed_over = jnp.asarray(flat[1])
    functions = [js.price, js.implied_vol, js.density, js.variance_option]
    for function in [*functions, lambda m, k, t, **rest: js.transform(m, 0.5j * k, 0.0, t, **rest)]:
        program = jax.make_jaxpr(lambda m, f=function: f(m, flat[0], closed_over, method=CRUDE["method"]))(
            INDEX
        )
        assert "[3,6,6]" in str(program) and "[48,6,6]" not in str(program)
