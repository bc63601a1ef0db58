"""Each layout, as it is and as people save it."""

import csv
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxstein as js
from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.numbers import to_numbers
from tests.helpers import shared
from tests.market.samples import CALLS, EXPIRIES, PUTS, SAMPLES, SETTINGS, yfinance

COLUMNS = [
    "quote_date",
    "expiry",
    "maturity",
    "strike",
    "forward",
    "discount",
    "implied_vol",
    "bid_vol",
    "ask_vol",
]
NUMBER = re.compile(r"-?\d+(\.\d+)?")


def read(tmp_path, content, name="tidy", suffix=".csv"):
    path = tmp_path / f"file{suffix}"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return js.read_quotes(path, **SETTINGS.get(name, {}))


def rows_of(text):
    return list(csv.reader(io.StringIO(text), skipinitialspace=True))


def rewritten(text, change=str, **dialect):
    out = io.StringIO()
    csv.writer(out, **dialect).writerows([change(cell) for cell in row] for row in rows_of(text))
    return out.getvalue()


def numbers(change):
    def changed(cell):
        plain = cell.replace(",", "")
        return change(plain) if NUMBER.fullmatch(plain) else cell

    return changed


def grouped(cell):
    whole, point, rest = cell.partition(".")
    return f"{int(whole):,}{point}{rest}" if abs(int(whole)) > 999 else cell


def dates(spelling):
    return lambda text: re.sub(r"\d{4}-\d\d-\d\d", lambda match: f"{pd.Timestamp(match[0]):{spelling}}", text)


def workbook(text):
    def typed(cell):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", cell):
            return pd.Timestamp(cell).to_pydatetime()
        return float(cell) if NUMBER.fullmatch(cell) else cell or None

    book, out = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in rows_of(text):
        sheet.append([typed(cell) for cell in row])
    book.save(out)
    return out.getvalue()


SAVINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 and tabs": lambda text: rewritten(text, delimiter="\t").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "legacy code page": lambda text: ("Données €\n" + text).encode("cp1252"),
    "old mac lines": lambda text: text.replace("\n", "\r"),
    "decimal commas": lambda text: (
        "sep=;\n" + rewritten(text, numbers(lambda x: x.replace(".", ",")), delimiter=";")
    ),
    "grouped": lambda text: rewritten(text, numbers(grouped)),
    "grouped by points": lambda text: rewritten(
        text, numbers(lambda x: grouped(x).translate({44: 46, 46: 44})), delimiter=";"
    ),
    "title, gaps and a total": lambda text: (
        "Report, 2024-05-01\n,,\n" + text.replace("\n", "\n\n") + "Total,1,2\nEnd\n"
    ),
    "upper case": str.upper,
    "day first": dates("%d/%m/%Y"),
    "month first": dates("%m/%d/%y"),
    "month names": dates("%d-%b-%y"),
    "workbook": workbook,
}


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.slow
def test_a_layout_gives_the_true_forwards_and_volatilities_however_it_is_saved(tmp_path, name):
    table = read(tmp_path, SAMPLES[name], name).table
    truth = [option for option in CALLS if name != "nse" or option.expiry == EXPIRIES[1]]
    np.testing.assert_array_equal(table.strike, [option.strike for option in truth])
    np.testing.assert_allclose(table.maturity, [option.years for option in truth], rtol=1e-8)
    np.testing.assert_allclose(table.forward, [option.forward for option in truth], rtol=5e-6)
    np.testing.assert_allclose(table.implied_vol, [option.vol for option in truth], atol=1e-4)
    for saving, save in SAVINGS.items():
        again = read(tmp_path, save(SAMPLES[name]), name).table
        pd.testing.assert_frame_equal(again[COLUMNS], table[COLUMNS], rtol=1e-12, obj=saving)


@pytest.mark.parametrize("name", ["tidy", "grid", "yfinance", "optionmetrics", "deribit"])
def test_a_dataframe_reads_like_its_file(tmp_path, name):
    frame = pd.read_csv(io.StringIO(SAMPLES[name]))
    pd.testing.assert_frame_equal(
        js.read_quotes(frame).table[COLUMNS], read(tmp_path, SAMPLES[name]).table[COLUMNS]
    )


def test_calls_and_puts_in_separate_files_make_one_surface_and_two_tables_make_two():
    def frame(text):
        return pd.read_csv(io.StringIO(text))

    whole = js.read_quotes(frame(SAMPLES["yfinance"])).table[COLUMNS]
    pd.testing.assert_frame_equal(
        js.read_quotes([frame(yfinance(PUTS)), frame(yfinance(CALLS))]).table[COLUMNS], whole
    )
    unlabelled = [side.drop(columns="type") for _, side in frame(SAMPLES["prices"]).groupby("type")]
    np.testing.assert_allclose(js.read_quotes(unlabelled).table.implied_vol, whole.implied_vol, atol=1e-5)
    assert [len(part.table) for part in js.read_quotes([frame(SAMPLES["tidy"])] * 2).split()] == [16, 16]


@pytest.mark.parametrize(
    ("name", "expiry", "forward", "vol", "slack"),
    [
        ("cboe_spx_quotedata_2022-06-10", "2022-09-30", 3912.2, 0.2547, 0.003),
        ("cboe_spx_quotedata_2011-01-24", "2011-03-19", 1287.6, 0.1496, 0.003),
        ("yfinance_spx_2026-01-30", "2026-03-31", 6965.9, 0.1443, 0.003),
        ("optionmetrics_spx_2020-12-01", "2021-02-19", 3655.8, 0.1921, 0.003),
        ("gatheral_spx_ivols_2023-02-15", "2023-05-19", 4181.3, 0.1698, 0.003),
        ("deribit_btc_2020-05-21", "2020-09-25", 9180.0, 0.865, 0.02),
        ("nse_nifty_option_chain", "2025-12-09", 26070.7, 0.0835, 0.003),
    ],
)
def test_real_downloads_meet_their_check_values(name, expiry, forward, vol, slack):
    flags = {"quote_date": "2025-12-04", "expiry": expiry} if "nse" in name else {}
    table = js.read_quotes(shared(f"market/{name}.csv"), **flags).table
    smile = table[table.expiry == expiry]
    np.testing.assert_allclose(smile.forward, forward, rtol=1e-3)
    assert np.interp(forward, smile.strike, smile.implied_vol) == pytest.approx(vol, abs=slack)
    assert not (table.discount > 1).any()


@pytest.mark.parametrize("odd", ["7", "-0.5", "3.", "1e3", "12%", "1,234", "n/a", "", " 4", "(2)", 2.5])
def test_a_cell_is_read_alike_beside_plain_numbers_and_beside_others(odd):
    plain, mixed = (Cells.of("x", np.array([odd, other], object), np.arange(2)) for other in ("1.5", "$1.5"))
    np.testing.assert_array_equal(to_numbers(plain, "point"), to_numbers(mixed, "point"))
    np.testing.assert_array_equal(plain.percent_signs(), mixed.percent_signs())


@pytest.mark.parametrize("odd", ["inf", "1_000", "9" * 400], ids=["inf", "underscore", "overflow"])
def test_what_only_python_takes_for_a_number_is_refused(odd):
    with pytest.raises(ValueError, match="is not a number"):
        to_numbers(Cells.of("x", np.array([odd, "1.5"], object), np.arange(2)), "point")
