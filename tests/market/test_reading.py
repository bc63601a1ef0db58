"""The reader shows its reading, judges the result, and names only flags that help."""

import ast
import io
import json
import re
import traceback
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import jaxstein as js
from jaxstein.market.cells import sources
from jaxstein.market.columns import recognise
from jaxstein.market.settings import ReadSettings
from jaxstein.market.targets import read_targets
from tests.helpers import ROOT, shared
from tests.market.test_inputs import BASE, DATES, DAY, INPUTS, assert_gives

PLAIN = pd.read_csv(INPUTS / "strikes_in_thousandths.csv").eval("strike = strike / 1000")
PLAIN = PLAIN[["date", "expiration", "strike", "right", "bid", "ask"]]
STRIKE = np.arange(4600.0, 5500, 100)
VOLS = pd.DataFrame(
    {"days": 91, "strike": STRIKE, "forward": 5030.0, "iv": 0.2 - 0.3 * np.log(STRIKE / 5030)}
)
OTHER_DAY = PLAIN.assign(date=20240305, bid=PLAIN.bid * 1.1, ask=PLAIN.ask * 1.1)
CALLS = PLAIN.query("right == 'C'")


def warnings(source, **settings):
    return " ".join(note for note in js.read_quotes(source, **settings).notes if note.startswith("warning"))


def test_the_reading_names_each_column_its_unit_and_what_is_left():
    notes = js.read_quotes(VOLS.assign(iv=100 * VOLS.iv, gamma=1.0)).notes
    first = notes.index(
        "read days from 'days' in days; strike from 'strike'; implied_vol from 'iv' in percent; forward from 'forward'"
    )
    assert notes[first + 1] == "columns not used: 'gamma'"


def test_every_name_in_the_manual_works_as_a_header():
    page = (ROOT / "docs/files.md").read_text()
    table, _, below = page.partition("| Meaning | Other names |")[2].partition("\n\n")
    rows = re.findall(r"\| `(\w+)`[^|]*\| ([^|]*)\|", table)
    assert len(rows) == table.count("\n") - 1
    rows += [(meaning, "") for meaning in re.findall(r"`(\w+)`", below.partition("are read too")[0])]
    assert len(rows) > 20
    for meaning, others in rows:
        for name in [meaning, *re.findall("`([^`]+)`", others)]:
            assert [column.meaning for column in recognise([name], {})] == [meaning], name


@pytest.mark.parametrize(
    ("source", "settings", "said"),
    [
        (VOLS.assign(iv=VOLS.iv + 0.02 * (np.arange(9) % 2)), {}, "zigzag"),
        (pd.concat([PLAIN, OTHER_DAY, CALLS.assign(date=None)]), {"style": "european"}, "they are left out"),
        (PLAIN.drop(columns="ask").rename(columns={"bid": "last"}).assign(volume=0), {}, "no option traded"),
        (VOLS, {"spot": 5000}, "--spot is not used"),
        (VOLS, {"expiry": "2024-06-03"}, "--expiry is not used"),
        (VOLS, {"underlying": "ABC"}, "--underlying is not used"),
        (VOLS, {"sheet": "June"}, "--sheet is not used"),
        (VOLS, {"ignore_columns": ["absent"]}, "--ignore-column absent is not used"),
        (PLAIN, {"vol_unit": "percent"}, "--vol-unit is not used"),
        (VOLS, {"date_order": "mdy"}, "--date-order is not used"),
        (
            VOLS.drop(columns="days").assign(tenor="3M"),
            {"maturity_unit": "days"},
            "--maturity-unit is not used",
        ),
    ],
)
def test_what_could_change_the_answer_gets_a_warning(source, settings, said):
    assert said in warnings(source, **settings) and not warnings(VOLS) and not warnings(PLAIN)


@pytest.mark.parametrize("words", [("Kauf", "Verkauf"), (1, -1), (0, 1)])
def test_unknown_words_for_the_sides_are_told_by_the_prices(words):
    assert_gives(js.read_quotes(PLAIN.assign(right=np.where(PLAIN.right == "C", *words))).table, [BASE])


@pytest.mark.parametrize("month", ["Jun 2024", "JUN24", "2024-06", 202406])
def test_a_month_expires_on_its_third_friday(month):
    assert js.read_quotes(PLAIN.assign(expiration=month)).table.expiry.unique().tolist() == [
        pd.Timestamp("2024-06-21")
    ]


GRID = {
    "strikes": STRIKE,
    "maturities": [91 / 365, 0.5],
    "forwards": [5030.0, 5030.0],
    "vols": np.outer([1, 1.1], VOLS.iv),
}


@pytest.mark.parametrize(
    "save",
    [
        lambda file: np.savez_compressed(file, **GRID, notes=np.array([{}], object)),
        lambda file: savemat(file, {"surface": GRID | {"vols": GRID["vols"].T}}, do_compression=True),
        lambda file: file.write(
            json.dumps({name: np.asarray(x).tolist() for name, x in GRID.items()}).encode()
        ),
    ],
    ids=["npz", "mat", "json"],
)
def test_a_grid_of_arrays(tmp_path, save):
    with open(tmp_path / "surface", "wb") as file:
        save(file)
    assert_gives(js.read_quotes(tmp_path / "surface").table, [BASE, (182.5, 5030, 0.22)])


def test_arrays_are_refused_if_they_are_too_large_cut_short_or_square(tmp_path, monkeypatch):
    savemat(tmp_path / "large.mat", {"iv": np.zeros(10**6)}, do_compression=True)
    (tmp_path / "cut.mat").write_bytes((INPUTS / "vectors.mat").read_bytes()[:300])
    np.savez(tmp_path / "square.npz", K=[90, 100], T=[1, 2], F=100, iv=np.full((2, 2), 0.2))
    monkeypatch.setattr(sources, "MAX_BYTES", 2**20)
    for name, said in (("large.mat", "limit"), ("cut.mat", "cut short"), ("square.npz", "exactly one way")):
        with pytest.raises(ValueError, match=said):
            js.read_quotes(tmp_path / name)


def archive(**tables):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as file:
        for name, table in tables.items():
            file.writestr(name, table.to_csv(index=False))
    return buffer.getvalue()


TENORS = pd.concat([VOLS, VOLS.assign(days=182, strike=STRIKE + 50, iv=VOLS.iv + 0.04)])
UNNAMED = pd.concat([PLAIN, OTHER_DAY]).rename(columns={"date": "when"})
# A file, the settings that it is refused with, and the further ones that the refusal's flags stand for.
REFUSALS = [
    (PLAIN.rename(columns={"strike": "Basispreis"}), {}, {"columns": {"strike": "Basispreis"}}),
    (b'[{"T": 1, "K": 1, "F": 1, "sig": 0.2}]', {}, {"columns": {"implied_vol": "sig"}}),
    (PLAIN.rename(columns={"ask": "Brief"}), {}, {"columns": {"ask": "Brief"}}),
    (VOLS.rename(columns={"strike": "Basis"}).assign(delta=0.5), {}, {"columns": {"strike": "Basis"}}),
    (b"T;K;F;iv\n1;4,100;4,100;20", {}, {"decimal": "point"}),
    (PLAIN.assign(date="03/04/2024", expiration="06/03/2024"), {}, {"date_order": "mdy"}),
    (VOLS.assign(iv=3.0), {}, {"vol_unit": "percent"}),
    (VOLS.drop(columns="forward").assign(spot=5000, r=0.1), {}, {"rate_unit": "percent"}),
    (
        VOLS.drop(columns="forward").assign(spot=5000, r=0.03, div_pa=0.01),
        {},
        {"columns": {"dividend": "div_pa"}},
    ),
    (VOLS.assign(observed=VOLS.iv - 0.02), {}, {"columns": {"implied_vol": "observed"}}),
    (
        VOLS.rename(columns={"iv": "vol"}).assign(fitted=VOLS.iv - 0.02),
        {},
        {"columns": {"implied_vol": "vol"}},
    ),
    (INPUTS / "american_cash_dividend.csv", {"rate": 0.05}, {"dividends": js.Dividends([25 / 365], [1.0])}),
    (PLAIN.assign(rate=0.001), {"style": "european"}, {"forward_from": "parity"}),
    (
        json.dumps(
            {"entry": VOLS.to_dict("records"), "exit": VOLS.assign(iv=1.2 * VOLS.iv).to_dict("records")}
        ).encode(),
        {},
        {"sheet": "exit"},
    ),
    (json.dumps({"entry": VOLS.to_dict("records")}).encode(), {"sheet": "exit"}, {"sheet": "entry"}),
    (VOLS.assign(rate=0.5), {}, {"rate_unit": "percent"}),
    (INPUTS / "low_rate_in_percent.json", {}, {"rate_unit": "percent"}),
    (VOLS.rename(columns={"days": "T"}), {}, {"maturity_unit": "days"}),
    (VOLS.rename(columns={"iv": "mid"}).eval("mid = 100 * mid"), {}, {"values": "vols"}),
    (PLAIN.drop(columns="date"), {}, DAY),
    (PLAIN.drop(columns=["date", "expiration"]), {}, DATES),
    (PLAIN.drop(columns="date").assign(a="2024-03-04", b="2024-03-01"), {}, {"columns": {"quote_date": "a"}}),
    (
        UNNAMED.assign(when=UNNAMED.when % 10).assign(when=lambda x: x.when + 45351),
        {},
        {"columns": {"quote_date": "when"}},
    ),
    (UNNAMED.assign(when=UNNAMED.when % 10 + 45351), DAY, {"columns": {"quote_date": "when"}}),
    (
        UNNAMED.assign(strike=UNNAMED.strike + 10 * (UNNAMED.when % 2)),
        DAY,
        {"columns": {"quote_date": "when"}},
    ),
    (TENORS.rename(columns={"days": "period"}), {}, {"columns": {"days": "period"}}),
    (TENORS.rename(columns={"days": "period"}), DATES, {"columns": {"days": "period"}}),
    (PLAIN.drop(columns="date").assign(dealt=20240302 + PLAIN.index % 3), {}, DAY),
    (PLAIN.assign(date=20240102), DAY, {"ignore_columns": ["date"]}),
    (PLAIN.assign(timezone="local"), {}, {"time_zone": "UTC"}),
    (INPUTS / "two_underlyings.csv", {}, {"underlying": "ABC"}),
    (INPUTS / "strikes_in_thousandths.csv", {}, {"strike_scale": 0.001}),
    (PLAIN.eval("bid = 100 * bid").eval("ask = 100 * ask"), {}, {"price_scale": 0.01}),
    (VOLS.eval("strike = 1000 * strike"), {}, {"strike_scale": 0.001}),
    (CALLS, {}, {"spot": 5000, "rate": 0.04}),
    (archive(a=PLAIN, b=PLAIN), {}, {"sheet": "a"}),
    (archive(a=PLAIN, b=VOLS.assign(iv="high")), {}, {"sheet": "a"}),
    ([INPUTS / "plain.csv", INPUTS / "fx_delta_grid.csv"], {}, {"skip_bad_files": True}),
]


def places_of(error):
    own = {(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)}
    return own | (places_of(error.__context__) if error.__context__ else set())


def test_every_flag_that_a_refusal_names_settles_it(tmp_path):
    reached = set()
    for source, settings, answer in REFUSALS:
        if isinstance(source, bytes):
            (tmp_path / "file").write_bytes(source)
            source = tmp_path / "file"
        with pytest.raises(ValueError) as refusal:
            js.read_quotes(source, **settings)
        message = str(refusal.value).partition("Inferred")[0]
        assert all(f"--{name.replace('_', '-').removesuffix('s')}" in message for name in answer), message
        assert len(js.read_quotes(source, **settings | answer).table)
        reached |= places_of(refusal.value)

    def swaps(**settings):
        (path := tmp_path / "swaps.csv").write_text("expiry,vol\n2024-06-03,20")
        return read_targets(
            path, js.VarianceSwaps, js.read_quotes(VOLS, **settings).parts(), ReadSettings(), print
        )

    with pytest.raises(ValueError, match="--quote-date") as refusal:
        swaps()
    assert swaps(**DAY)[0] is not None
    reached |= places_of(refusal.value)
    assert [place for place in refusals_that_name_a_flag() if place not in reached] == []


def refusals_that_name_a_flag():
    """Those of `read_quotes`. A surface that is too large is refused later, when it is fitted."""
    for path in sorted(set((ROOT / "jaxstein/market").rglob("*.py")) - {ROOT / "jaxstein/market/part.py"}):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Raise) and re.search(r"--[a-z]", ast.unparse(node)):
                yield str(path), node.lineno


@pytest.mark.slow
def test_no_real_chain_gets_a_warning():
    for path in sorted(path for path in shared("market").glob("*.csv*") if "futures" not in path.name):
        dates = {"quote_date": "2025-12-04", "expiry": "2025-12-09"} if "nse" in path.name else {}
        assert not warnings(path, **dates), path.name
