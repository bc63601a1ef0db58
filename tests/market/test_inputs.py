"""Small made-up files in vendors' layouts, each of a kind that is easy to misread."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxstein as js

INPUTS = Path(__file__).parent / "inputs"
DAY = {"quote_date": "2024-03-04"}
DATES = DAY | {"expiry": "2024-06-03"}
# Days to expiry, forward and at-the-money volatility.
BASE, SECOND = (91, 5030, 0.2), (182, 5080, 0.22)


def smiles(table):
    return [
        (
            365 * smile.maturity.iloc[0],
            smile.forward.iloc[0],
            np.interp(1, smile.strike / smile.forward, smile.implied_vol),
        )
        for _, smile in table.groupby(["quote_date", "maturity"], dropna=False)
    ]


def assert_gives(table, expected):
    assert np.shape(smiles(table)) == np.shape(expected)
    np.testing.assert_allclose(np.array(smiles(table))[:, :2], np.array(expected)[:, :2], rtol=3e-4)
    np.testing.assert_allclose(np.array(smiles(table))[:, 2], np.array(expected)[:, 2], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "settings", "expected", "said"),
    [
        ("plain.csv", {}, [BASE], ""),
        ("plain.csv.gz", {}, [BASE], ""),
        ("plain.zip", {}, [BASE], ""),
        ("chain.json", {}, [BASE], ""),
        (
            "american_unmarked.csv",
            {"style": "american", "rate": 0.04},
            [(365, 209.21, 0.25)],
            "early exercise",
        ),
        ("vendor_forward_off_parity.csv", {}, [BASE], "--forward-from given"),
        ("coin_prices_no_underlying.csv", DATES, [(91, 61000, 0.5)], "coins"),
        ("unknown_date_column.csv", {"quote_date": "2024-04-03"}, [(61, 5130, 0.3)], "'pricedate'"),
        ("unknown_date_column.csv", {}, [BASE, (61, 5130, 0.3)], "'pricedate'"),
        ("expiry_in_section_rows.csv", DAY, [BASE, SECOND], "section"),
        ("expiry_in_section_rows.csv", DATES, [BASE], "section"),
        ("sheet_per_expiry.xlsx", DAY, [BASE, SECOND], "sheet"),
        ("sheet_per_expiry.xlsx", DAY | {"expiry": "2024-09-02"}, [SECOND], "ABC 03Jun24"),
        ("sheet_per_expiry.xlsx", DAY | {"sheet": "abc 02sep24"}, [SECOND], ""),
        ("spot_flag_over_dates.csv", {"rate": 0.04}, [(91, 5050.11, 0.2), (61, 5184.54, 0.2)], ""),
        ("bhavcopy_two_indices.csv", {"underlying": "ABCIDX"}, [(91, 22100, 0.14)], ""),
        ("bhavcopy_two_indices.csv", {"underlying": "XYZIDX"}, [(91, 20900, 0.2)], ""),
        ("bhavcopy_with_future.csv", {}, [(91, 22100, 0.14)], "not an option"),
        ("adjusted_root.csv", {}, [(91, 101, 0.3)], "adjusted root"),
        ("am_settled.csv", {}, [(4 - 6.5 / 24, 5030, 0.2)], "morning"),
        ("datashop_eod_vs_1545.csv", {}, [BASE], ""),
        ("two_underlyings.csv", {"underlying": "ABC"}, [BASE], ""),
        ("two_underlyings.csv", {"underlying": "xyz"}, [(91, 101, 0.2)], ""),
        ("bloomberg_tickers.csv", DAY, [BASE], ""),
        ("px_last_unknown.csv", DAY, [BASE], ""),
        ("strike_with_side_letter.csv", DATES, [(91, 70.3, 0.3)], ""),
        ("ttm_days_and_years.csv", {}, [BASE], ""),
        ("date_order_in_symbols.csv", {}, [(109, 5030, 0.2)], ""),
        ("dot_symbols.csv", {}, [BASE], ""),
        (
            "low_rate_in_percent.json",
            {"rate_unit": "percent"},
            [(365, 150.15, 0.25)],
            "'interestRate' in percent",
        ),
        ("dividend_column.csv", {}, [(730, 106.184, 0.2)], "dividend from 'dividend' in decimals"),
        ("untraded_settlements.csv", {}, [BASE], "did not trade"),
        (
            "american_no_warning.csv",
            {"style": "american", "rate": 0.05, "min_days": 99},
            [(365, 207.12, 0.25)],
            "",
        ),
        ("json_never_traded.json", {}, [BASE], "latest trade"),
        ("tickers_with_digits.csv", {"underlying": "ABCIDX"}, [BASE], "underlying from 'SYMBOL'"),
        ("coin_prices_one_wide_expiry.json", {}, [(116, 61000, 0.5)], "coins"),
        ("side_word_cal.csv", {}, [BASE], "'cal' for a call"),
        ("expiry_as_month.csv", DAY, [(109, 5030, 0.2), (200, 5080, 0.22)], "third Friday"),
        ("strike_in_upper_header.csv", DATES, [BASE], "strike from 'Strike'"),
        (
            "block_per_date.csv",
            {"max_days": 99},
            [(91.25, 5030, 0.2), (91.25, 5070, 0.19)],
            "from the sections",
        ),
        ("json_arrays_by_side.json", {}, [BASE, SECOND], ""),
        ("json_date_in_sibling.json", DAY, [BASE, SECOND], ""),
        ("vectors.mat", {}, [(91.25, 5030, 0.2)], "implied_vol from 'IV'"),
    ],
)
def test_a_file_gives_its_right_result(name, settings, expected, said):
    quotes = js.read_quotes(INPUTS / name, **settings)
    assert_gives(quotes.table, expected)
    assert said in " ".join([*quotes.notes, *quotes.drop_counts]) and "duplicate" not in quotes.drop_counts
    assert "forward-from" in said or not any(note.startswith("warning") for note in quotes.notes)


@pytest.mark.parametrize(
    ("name", "settings", "said", "unsaid"),
    [
        ("spot_flag_over_dates.csv", {}, "--rate", "--spot"),
        ("spot_flag_over_dates.csv", {"spot": 5000, "rate": 0.04}, "2 quote dates", "--"),
        ("bhavcopy_two_indices.csv", {}, "--underlying", "--column"),
        ("two_underlyings.csv", {"underlying": "SPX"}, "ABC, XYZ", "--"),
        ("json_date_in_sibling.json", {}, "--quote-date", "--column"),
        ("unknown_tenor_column.csv", {}, "--column days=period", "--expiry"),
        ("row_per_date_wide.csv", {"rate": 0.0}, "each pair of tenor and strike", "--"),
        ("fx_delta_grid.csv", {}, "by delta", "--"),
        ("sheet_per_expiry.xlsx", {"sheet": "June"}, "ABC 03Jun24", "--"),
        ("px_last_unknown.csv", {}, "Columns not used: 'Current Price'", "--expiry"),
    ],
)
def test_a_refusal_names_the_cause_and_no_harmful_flag(name, settings, said, unsaid):
    with pytest.raises(ValueError, match=said) as refusal:
        js.read_quotes(INPUTS / name, **settings)
    assert unsaid not in str(refusal.value).partition(name)[2]


@pytest.mark.parametrize(
    ("name", "said"),
    [("snapshots_unknown_time.csv", "hours apart"), ("json_second_copy.json", "have no 'timestamp'")],
)
def test_a_repair_comes_with_a_warning(name, said):
    quotes = js.read_quotes(INPUTS / name)
    assert_gives(quotes.table, [BASE])
    assert any(note.startswith("warning") and said in note for note in quotes.notes)


def test_an_unmarked_american_file_is_known_and_the_flags_reach_the_reader(command):
    quotes = js.read_quotes(INPUTS / "american_unmarked.csv")
    assert "the options are American" in " ".join(quotes.notes)
    assert_gives(quotes.table, [(365, 209.21, 0.25)])
    flags = (
        "--underlying",
        "ABC",
        "--style",
        "european",
        "--column",
        "quote_date=DataDate",
        "--forward-from",
        "parity",
    )
    assert_gives(
        pd.read_csv(io.StringIO(command("quotes", INPUTS / "two_underlyings.csv", *flags)[1])), [BASE]
    )
