"""A reading is tested against the other facts in its file."""

import io
import json
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from jaxstein.base.messages import Refusal
from tests.helpers import black

FILES = Path(__file__).parent / "witnessed"
EXPECTED = json.loads((FILES / "expected.json").read_text())
FACTS = ["maturity", "strike", "forward", "implied_vol"]
# These give a message in place of the result, which must name the cause.
TOLD = {"old_pairs_outvote.csv", "stale_last_negative_rate.csv", "listing_time_as_date.csv", "expiry_and_side_in_header.csv",
        "json_vols_by_delta.json", "json_two_snapshots.json", "listed_on_many_days.csv", "labels_down_the_side.csv"}  # fmt: skip
# What the file itself leaves open of its forwards: the cents of a single pair, and the jitter of a column.
NOISE = {"vix_forward_from_spot.csv": 0.01, "listed_on_many_days.csv": 2.0}


def assert_as_expected(text, expected, noise):
    table = pd.read_csv(io.StringIO(text))
    table = table[table.quote_date.isna() | (table.quote_date == expected["date"])]
    found = [
        (maturity, smile.forward.iloc[0], np.interp(smile.forward.iloc[0], smile.strike, smile.implied_vol))
        for maturity, smile in table.groupby("maturity")
    ]
    maturities, forwards, vols = np.transpose(found)
    assert len(table) == expected["quotes"]
    np.testing.assert_allclose(maturities, expected["maturities"], atol=1.2e-4)
    np.testing.assert_allclose(forwards, expected["forwards"], rtol=1e-4, atol=noise)
    np.testing.assert_allclose(vols, expected["atm_vols"], atol=1e-3)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_gives_its_right_result_or_a_message_that_names_the_cause(command, caplog, name):
    expected = EXPECTED[name]
    status, out, err = command("quotes", FILES / name, *expected["flags"])
    if name in TOLD:
        said = err if status else " ".join(line for line in caplog.messages if line.startswith("warning"))
        assert expected["or_refusal_naming"] in said.replace(name, "")
        if "flags_after_refusal" not in expected:
            return
        status, out, err = command("quotes", FILES / name, *expected["flags_after_refusal"])
    assert status == 0, err
    assert_as_expected(out, expected, NOISE.get(name, 0))


def chain(days=(11, 46), vol=0.2, level=5000.0, strikes=9):
    """Quoted at 10:00 in New York on 2024-04-08, with every fact that a vendor might add."""
    frames = []
    for count in days:
        years = (count + 0.25) / 365
        forward, discount = level * np.exp(0.025 * years), np.exp(-0.04 * years)
        strike = (level * (1 + np.linspace(-0.04, 0.04, strikes))).round(2)
        vols = vol - 0.4 * np.log(strike / forward)
        call = discount * forward * black(vols, strike / forward, years)
        expiry = pd.Timestamp("2024-04-08") + pd.Timedelta(days=count)
        for side, mid in (("C", call), ("P", call - discount * (forward - strike))):
            facts = {
                "timestamp": "2024-04-08 10:00:00-04:00",
                "root": "SPXW",
                "expiry": f"{expiry:%Y-%m-%d}",
                "dte": count,
            }
            quotes = {"type": side, "strike": strike, "bid": 0.998 * mid, "ask": 1.002 * mid, "iv": vols}
            frames.append(pd.DataFrame(facts | quotes | {"spot": level, "rate": 0.04, "dividend": 0.015}))
    return pd.concat(frames, ignore_index=True)


def messages(quotes):
    return [note for note in quotes.notes if note.startswith(("warning", "guess", "by the dates"))]


def spoilings(good, random):
    """One fact at a time."""
    for name in ("strike", "bid", "ask", "iv", "spot", "rate", "dividend", "dte"):
        factor = random.choice([1 / 365, 7] if name == "dte" else [1e-3, 0.01, 100, 1000])
        yield f"{name} times {factor}", good.assign(**{name: good[name] * factor})
    yield "both prices in cents", good.assign(bid=100 * good.bid, ask=100 * good.ask)
    for name in ("timestamp", "expiry"):
        shift = pd.Timedelta(days=int(random.choice([-30, -7, -2, 2, 7])))
        yield f"{name} {shift}", good.assign(**{name: (pd.to_datetime(good[name]) + shift).astype(str)})
    yield "day and month swapped", good.assign(timestamp="2024-08-04 10:00:00-04:00")
    for stamp in (
        "2024-04-08 10:00",
        "2024-04-08 14:00",
        "2024-04-08 23:00",
        "2024-04-08 23:00 JST",
        1712584800,
    ):
        yield f"stamped {stamp}", good.assign(timestamp=stamp)
    for name in good.columns:
        yield f"{name} renamed", good.rename(columns={name: "zzz"})
    for first, second in (("bid", "ask"), ("spot", "strike"), ("rate", "dividend"), ("timestamp", "expiry")):
        yield f"{first} for {second}", good.rename(columns={first: second, second: first})


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_one_spoilt_fact_never_gives_another_surface_without_a_refusal(seed):
    random = np.random.default_rng(seed)
    days = np.sort(random.choice([4, 11, 18, 39, 74, 165], random.integers(2, 4), replace=False))
    good = chain(days.tolist(), random.uniform(0.18, 0.5), random.choice([80.0, 450.0, 5000.0]))
    # With one side alone, parity is no witness.
    good = good[good.type == "C"] if seed % 2 else good
    expected = js.read_quotes(good)
    assert not messages(expected)
    np.testing.assert_allclose(expected.table.maturity.unique() * 365, days + 0.25)
    silent = []
    for name, spoilt in spoilings(good, random):
        try:
            quotes = js.read_quotes(spoilt)
        except Refusal:  # Any other error would end the command with status 3.
            continue
        found, right = quotes.table[FACTS].to_numpy(), expected.table[FACTS].to_numpy()
        if found.shape != right.shape or not np.allclose(found, right, rtol=1e-4):
            silent.append(name)
    assert silent == []


PLAIN = chain().drop(columns=["dte", "spot", "rate", "dividend"])
VOLS = pd.DataFrame(
    {"strike": [90, 100, 110] * 2, "forward": 100.5, "days": np.repeat([30, 60], 3), "iv": 0.3}
)


@pytest.mark.parametrize(
    ("source", "said"),
    [
        (PLAIN.assign(timestamp="2024-03-08 10:00-05:00"), "column 'iv'"),
        (PLAIN.assign(discount=1.16), "--ignore-column discount"),
        (PLAIN.assign(strike=PLAIN.strike.where(PLAIN.index % 9 < 4)), "most as 'incomplete'"),
        (
            PLAIN.assign(
                symbol=[
                    f"SPXW25{o.expiry[5:7]}{o.expiry[8:]}{o.type}{o.strike:05.0f}000"
                    for o in PLAIN.itertuples()
                ]
            ),
            "'expiry' and the symbols",
        ),
        (
            VOLS.drop(columns="forward").assign(level=100 + VOLS.days / 60, spot=100, rate=0.05),
            "--column forward=level",
        ),
        (
            chain().rename(columns={"dte": "years"}).assign(years=lambda x: x.years / 100),
            "--ignore-column years",
        ),
    ],
)
def test_a_reading_that_a_fact_denies_is_refused(source, said):
    with pytest.raises(ValueError, match=said):
        js.read_quotes(source)


def test_a_spreadsheets_error_in_a_header_is_no_dividend():
    source = VOLS.drop(columns="forward").assign(spot=100, rate=0.01)
    assert len(js.read_quotes(source.assign(**{"#DIV/0!": 0.3})).table) == 6
    with pytest.raises(ValueError, match="--column dividend=DIV 1y"):
        js.read_quotes(source.assign(**{"DIV 1y": 0.03}))


def test_poor_quotes_get_a_warning():
    [said] = messages(js.read_quotes(VOLS.assign(iv=np.repeat([0.3, 0.15], 3))))
    assert "total variance at the money falls by 50% from 30 to 60 days" in said


@pytest.mark.parametrize(
    ("source", "said"),
    [
        (PLAIN.assign(date="2024-03-08"), "took column 'timestamp' for the quote date"),
        (chain().assign(date="2024-04-05"), "took column 'timestamp' for the quote date"),
        (
            chain((4, 11))
            .drop(columns=["timestamp", "expiry"])
            .assign(dte=lambda x: x.dte + 0.25)
            .rename(columns={"dte": "T"}),
            "'T' holds days",
        ),
    ],
)
def test_the_reading_that_every_fact_supports_is_taken(source, said):
    quotes = js.read_quotes(source)
    assert said in " ".join(quotes.notes) and not messages(quotes)
    assert np.interp(
        1, (quotes.table.strike / quotes.table.forward)[:9], quotes.table.implied_vol[:9]
    ) == pytest.approx(0.2, abs=1e-3)


def counted_to(hours, scale=1.0):
    """The vendor's volatilities of the same prices, if it counts so many hours more, or another year."""
    good = chain((4, 11, 39))
    return good.assign(iv=good.iv * np.sqrt((good.dte + 0.25) / (scale * (good.dte + 0.25) + hours / 24)))


@pytest.mark.parametrize(
    ("source", "said"),
    [
        (chain().assign(timestamp="2024-04-08 14:00"), "the times are in UTC"),
        (chain().drop(columns="root"), "the options expire at 16:00"),
        (chain().drop(columns=["root", "dte"]).round({"iv": 4}), "the options expire at 16:00"),
    ],
)
def test_the_vendors_volatilities_settle_an_hour_that_the_file_leaves_open(source, said):
    quotes = js.read_quotes(source)
    assert said in " ".join(quotes.notes)
    np.testing.assert_allclose(quotes.table.maturity.unique() * 365, [11.25, 46.25])


@pytest.mark.parametrize(
    ("time", "zone"), [("09:00", "America/Chicago"), ("16:00", "Europe/Berlin"), ("23:00", "Asia/Tokyo")]
)
def test_a_zone_that_the_vendors_volatilities_deny_is_refused(time, zone):
    source = chain().assign(timestamp=f"2024-04-08 {time}")
    with pytest.raises(ValueError, match="column 'iv' are for about .* hours .* --time-zone"):
        js.read_quotes(source)
    np.testing.assert_allclose(
        js.read_quotes(source, time_zone=zone).table.maturity.unique() * 365, [11.25, 46.25]
    )


@pytest.mark.parametrize(
    "count",
    [(-6, 1), (-16, 1), (8, 1), (18, 1), (0.25, 1), (-4, 1), (0, 365 / 360), (0, 365 / 365.25), (0, 1.1)],
)
def test_a_vendors_own_count_of_time_denies_no_hour(count):
    """Whole days, up to either midnight, both ends, up to 16:15, from a later hour, and other years."""
    table = js.read_quotes(counted_to(*count).assign(timestamp="2024-04-08 10:00")).table
    np.testing.assert_allclose(table.maturity.unique() * 365, [4.25, 11.25, 39.25])


def test_a_row_with_no_facts_changes_no_other_rows_maturity():
    units = pd.DataFrame([dict.fromkeys(chain().columns, "-")])
    assert (
        js.read_quotes(pd.concat([units, chain()])).table[FACTS].equals(js.read_quotes(chain()).table[FACTS])
    )


def test_a_column_that_the_user_names_is_not_overruled():
    quotes = js.read_quotes(FILES / "days_count_both_ends.csv", columns={"days": "dte"})
    assert (quotes.table.maturity.unique() * 365).round(6).tolist() == [12, 19] and not messages(quotes)


def test_other_files_of_the_same_kinds(tmp_path):
    def read(name, *changes, **settings):
        text = (FILES / name).read_text()
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / name).write_text(text)
        return js.read_quotes(tmp_path / name, **settings).table

    assert len(read("json_underlying_as_option.json", ('"strike_price": 0', '"strike_price": -1'))) == 7
    assert read("blocks_with_spot_rows.csv", ("Index Spot:", "Ref. Index Level")).strike[0] == 4500
    assert len(read("json_dashed_symbols.json", ("QQC-", "QQC-USD-"), quote_date="2024-03-04")) == 14
    assert (
        len(read("listing_time_as_date.csv", ("creation_timestamp", "since"), quote_date="2024-03-04")) == 14
    )
    with pytest.raises(ValueError, match="layout"):
        months = [
            (f"{month} 2024 {side}", f"{side} ({month} 2024)")
            for month in ("Apr", "Jun")
            for side in ("call", "put")
        ]
        read("expiry_and_side_in_header.csv", *months, quote_date="2024-03-04", expiry="2024-04-19")

    listed = PLAIN.drop(columns=["timestamp", "iv"]).assign(
        creation_timestamp=np.repeat(["2024-01-05", "2024-02-02"], 18)
    )
    assert len(js.read_quotes(listed, quote_date="2024-04-08").surfaces) == 1
    trades = pd.concat([chain(vol=0.25), chain()]).drop(columns="root")
    trades["timestamp"] = pd.date_range("2024-04-08 09:00", periods=72, freq="5min")
    assert js.read_quotes(trades).table.implied_vol.median() == pytest.approx(0.2, abs=0.005)


def test_a_pipe_can_be_read_a_second_time():
    reader, writer = os.pipe()
    os.write(writer, (FILES / "old_pairs_outvote.csv").read_bytes())
    os.close(writer)
    assert js.read_quotes(f"/dev/fd/{reader}").table.forward[0] == pytest.approx(5027.8168, rel=1e-4)
    os.close(reader)


def test_roots_are_one_underlying_only_if_their_prices_run_on():
    split = pd.read_csv(FILES / "roots_split_by_strike.csv").drop(columns="secid")
    assert len(js.read_quotes(split).table) == 18
    cheap = split.root == "QXA"
    split.loc[cheap, ["strike", "best_bid", "best_offer"]] = (
        split.loc[cheap, ["strike", "best_bid", "best_offer"]] // 10
    )
    with pytest.raises(ValueError, match="mixes underlyings"):
        js.read_quotes(split)


def test_a_fine_grid_of_maturities_is_not_merged():
    days = np.arange(7, 30, 0.2)
    grid = pd.DataFrame(
        {"days": np.repeat(days, 3), "strike": [99, 100, 101] * len(days), "forward": 100, "iv": 0.2}
    )
    np.testing.assert_allclose(js.read_quotes(grid).table.maturity.unique() * 365, days)


def test_an_error_in_json_gives_its_own_line_or_record(tmp_path):
    text = "# from a broker\n```json\n" + VOLS.to_json(orient="records", lines=True)
    (tmp_path / "a").write_text(
        text.replace('110,"forward":100.5,"days":60', '110 "forward":100.5,"days":60')
    )
    with pytest.raises(ValueError, match="line 8 column 15"):
        js.read_quotes(tmp_path / "a")
    (tmp_path / "a").write_text(text.replace('"strike":110', '"strike":"high"'))
    with pytest.raises(ValueError, match="record 3, column 'strike'"):
        js.read_quotes(tmp_path / "a")


@pytest.mark.slow
def test_reading_takes_at_most_eight_times_the_files_size(tmp_path):
    chain(range(4, 400, 7), strikes=400).to_csv(path := tmp_path / "large.csv", index=False)
    js.read_quotes(PLAIN)
    tracemalloc.start()
    js.read_quotes(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * path.stat().st_size


@pytest.mark.slow
def test_a_fit_names_variance_that_falls_and_not_the_bound_that_follows(command, tmp_path, caplog):
    quotes = pd.concat([VOLS, VOLS.assign(strike=VOLS.strike + 3)]).assign(
        iv=lambda x: np.where(x.days == 30, 0.4, 0.1)
    )
    quotes.to_csv(tmp_path / "falls.csv", index=False)
    surface = js.read_quotes(quotes, min_delta=0.0, max_delta=1.0).surface()
    caplog.clear()
    js.calibrate(js.initial_model(surface), surface)
    for said in caplog.text, command("calibrate", tmp_path / "falls.csv")[2]:
        assert "total variance at the money falls" in said and "at a bound" not in said
