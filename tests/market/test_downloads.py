"""Downloads that differ from the witnessed files as users' own do. Each gives what its plain twin gives."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from tests.market.test_witnesses import FACTS, FILES

KEYED = json.loads((FILES / "json_keyed_by_symbol.json").read_text())


@pytest.fixture
def read(tmp_path):
    def read(text, **settings):
        (tmp_path / "file").write_text(text if isinstance(text, str) else json.dumps(text))
        return js.read_quotes(tmp_path / "file", **settings)

    return read


def assert_same(quotes, name, **settings):
    np.testing.assert_allclose(quotes.table[FACTS], js.read_quotes(FILES / name, **settings).table[FACTS])


@pytest.mark.parametrize(
    "chain",
    [
        KEYED["chain"],
        {"chain": {symbol: [quote] for symbol, quote in KEYED["chain"].items()}},
        {f"ABC_041924{symbol[10:]}": quote for symbol, quote in KEYED["chain"].items()},
    ],
)
def test_json_keyed_by_symbol_in_other_ways(read, chain):
    assert_same(read(chain, quote_date="2024-03-04 16:00"), "json_keyed_by_symbol.json")


def test_unknown_keys_under_symbols_are_named(read):
    chain = {symbol: {"bp": quote["BID"], "ap": quote["ASK"]} for symbol, quote in KEYED["chain"].items()}
    with pytest.raises(ValueError, match="among the keys 'bp, ap'; --column"):
        read(chain, quote_date="2024-03-04")
    quotes = read(chain, quote_date="2024-03-04 16:00", columns={"bid": "bp", "ask": "ap"})
    assert_same(quotes, "json_keyed_by_symbol.json")


def test_one_downloads_stamps_may_have_gaps():
    source = pd.read_csv(FILES / "stamps_seconds_apart.csv").rename(columns={"snapshot_timestamp": "fetched"})
    source.loc[3, "fetched"] = None
    assert_same(js.read_quotes(source), "stamps_seconds_apart.csv")


BLANK = pd.read_csv(FILES / "blank_prices_full_vols.csv")


@pytest.mark.parametrize(
    "prices", [{"bid": -1, "ask": -1}, dict.fromkeys(["bid", "ask", "last", "mid"], -1.0)]
)
def test_a_brokers_minus_one_is_no_price(prices):
    assert_same(js.read_quotes(BLANK.assign(**prices), rate=0.04), "blank_prices_full_vols.csv", rate=0.04)


@pytest.mark.parametrize("rows", [[0], [1], [1, 3, 12]])
def test_a_few_prices_do_not_hide_a_full_column_of_volatilities(rows):
    source = BLANK.assign(last=pd.Series([6.47, 0.25, 4.81, 0.58, *[0.45] * 24])[rows])
    with pytest.raises(ValueError, match="'implied_volatility'.*--values vols"):
        js.read_quotes(source, rate=0.04)
    assert_same(js.read_quotes(source, rate=0.04, values="vols"), "blank_prices_full_vols.csv", rate=0.04)
