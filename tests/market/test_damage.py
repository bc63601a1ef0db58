"""One column of a good chain is renamed, dropped or rescaled: the result is right or a refusal, never other numbers."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from jaxstein.base.messages import Refusal
from tests.helpers import black

RATE, FACTS = 0.04, ["quote_date", "maturity", "strike"]


def good_chain(random):
    """One or two dates, expiries and underlyings. The reader is asked for the first underlying."""
    rows = []
    for name, level in (("ABC", 5000.0), ("XYZ", 5200.0))[: random.integers(1, 3)]:
        for date, move in (("2024-03-04", 1.0), ("2024-04-03", 1.03))[: random.integers(1, 3)]:
            for expiry in ("2024-06-03", "2024-09-02")[: random.integers(1, 3)]:
                years, strike = (
                    (pd.Timestamp(expiry) - pd.Timestamp(date)).days / 365,
                    np.arange(4600.0, 5700, 100),
                )
                forward, discount = level * move * np.exp(RATE * years), np.exp(-RATE * years)
                call = (
                    discount
                    * forward
                    * black(0.2 * move**4 - 0.3 * np.log(strike / forward), strike / forward, years)
                )
                for side, mid in (("call", call), ("put", call - discount * (forward - strike))):
                    columns = {
                        "strike": strike,
                        "type": side,
                        "bid": mid - 0.2,
                        "ask": mid + 0.2,
                        "spot": level * move,
                    }
                    rows.append(
                        pd.DataFrame(
                            {
                                "ticker": name,
                                "quote_date": date,
                                "expiry": expiry,
                                **columns,
                                "forward": forward,
                            }
                        )
                    )
    return pd.concat(rows, ignore_index=True).drop(columns=random.choice(["spot", "forward"]))


def read_as_advised(chain, good, column):
    """Follows each flag that a message names, with the truth as a user would know it."""
    settings, first = {"underlying": "ABC"}, good.iloc[0]
    for _ in range(4):
        try:
            return js.read_quotes(chain, **settings)
        except Refusal as error:
            answers = {
                "quote-date": {"quote_date": first.quote_date},
                "expiry": {"expiry": first.expiry},
                "spot": {"spot": 5000.0},
                "rate": {"rate": RATE},
                "values": {"values": "prices"},
                "column": {"columns": {column.replace("ticker", "underlying"): "zzz"}}
                if "zzz" in chain
                else {},
            }
            for flag in re.findall(r"--([a-z-]+)", str(error).partition("Inferred")[0]):
                settings |= answers.get(flag, {})
    return None


def assert_same(quotes, good, column):
    expected = js.read_quotes(good, underlying="ABC").table
    both = quotes.table.merge(expected, on=FACTS)
    assert len(both) == len(quotes.table) == len(expected), column
    np.testing.assert_allclose(both.implied_vol_x, both.implied_vol_y, atol=1e-6, err_msg=column)
    np.testing.assert_allclose(both.forward_x, both.forward_y, rtol=1e-6, err_msg=column)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_a_renamed_column_is_always_read_in_the_end(seed):
    good = good_chain(np.random.default_rng(seed))
    for column in good.columns:
        quotes = read_as_advised(good.rename(columns={column: "zzz"}), good, column)
        assert quotes is not None, column
        assert_same(quotes, good, column)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_a_dropped_or_rescaled_column_never_gives_other_numbers(seed):
    """Parity makes up for a spot or a forward, so the loss of those must be read."""
    random = np.random.default_rng(seed)
    good = good_chain(random)
    for column in good.columns:
        damages = [good.drop(columns=column)]
        if good[column].dtype.kind == "f":
            damages.append(good.assign(**{column: good[column] * random.choice([1e-3, 0.01, 100, 1000])}))
        for damaged in damages:
            if (quotes := read_as_advised(damaged, good, column)) is not None:
                assert_same(quotes, good, column)
            assert quotes is not None or column not in ("spot", "forward"), column
