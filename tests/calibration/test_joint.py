"""An index and its VIX options, fitted together. The synthetic market is a model with spikes."""

import io
import json
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from tests.helpers import shared

SPIKES = js.Spikes(0.008, 0.05, 6.0, 0.9, -0.85, [0.3, 0.03], [9.0, 1.0], [0.08, 0.6], [0.04, 0.15])
TRUE = js.rough_stein_stein(0.12, 0.08, -0.8, 0.1, -0.8, 0.3).replace(spikes=SPIKES)
DAYS, VIX_DAYS = np.array([9, 30, 65, 121, 240, 400])[:, None], np.array([35, 63, 126])[:, None]


def frame(**columns):
    return pd.DataFrame(
        dict(zip(columns, map(np.ravel, np.broadcast_arrays(*columns.values())), strict=True))
    )


def index_chain(model=TRUE, date="2024-03-06"):
    strike = 5000 * np.exp(0.2 * np.sqrt(DAYS / 365) * np.linspace(-3, 1.2, 22))
    vols = js.implied_vol(model, strike, DAYS / 365, 5000.0)
    return frame(quote_date=date, days=DAYS, strike=strike, forward=5000.0, implied_vol=vols)


def vix_chain(model=TRUE, date="2024-03-06"):
    future = np.asarray(js.vix_option(model, 0.0, VIX_DAYS / 365))
    strike = future * np.geomspace(0.8, 2.4, 12)
    calls = js.vix_option(model, strike, VIX_DAYS / 365)
    vols = np.asarray(js.black_implied_vol(calls, strike, VIX_DAYS / 365, future))
    quotes = {"implied_vol": vols, "bid_vol": vols - 0.02, "ask_vol": vols + 0.02}
    return frame(quote_date=date, days=VIX_DAYS, strike=100 * strike, forward=100 * future, **quotes)


def saved(folder, name, *chains):
    pd.concat(chains).to_csv(folder / name, index=False)
    return folder / name


@pytest.mark.slow
@pytest.mark.optimised
def test_a_joint_fit_recovers_the_market_and_prices_from_its_folder(command, tmp_path):
    index, vix, out = (
        saved(tmp_path, "spx.csv", index_chain()),
        saved(tmp_path, "vix.csv", chain := vix_chain()),
        tmp_path / "fit",
    )
    assert (
        command("calibrate", index, "--vix-options", vix, "--preset", "joint", "--tails", 0, "--out", out)[0]
        == 0
    )
    fit = js.load_fit(out)
    assert (
        fit.record["rmse_bp"] < 3
        and np.abs(pd.DataFrame(fit.record["targets"]["vix_options"]).error_bp).max() < 50
    )
    page = (out / "report.html").read_text()
    assert "100% inside bid and ask; futures" in page and "was not fitted" not in page

    _, text, notes = command(
        "price", out, "--vix", "--strike", 0, 30, "--expiry", "2024-05-08", "--rate", 0.05
    )
    exact = 100 * js.vix_option(TRUE, [0, 0.3], 63 / 365, [1, np.exp(-0.05 * 63 / 365)])
    np.testing.assert_allclose(pd.read_csv(io.StringIO(text)).price, exact, atol=0.01)
    assert "not fitted" not in notes
    (tmp_path / "book.csv").write_text("symbol\nVIX240508C00030000\n")
    by_symbol = command("price", out, tmp_path / "book.csv", "--rate", 0.05, "--json")[1]
    assert json.loads(by_symbol)["price"] == pytest.approx(float(exact[1]), abs=0.01)
    futures = pd.read_csv(io.StringIO(command("price", out, "--vix", "--maturity", 35 / 365)[1]))
    assert futures.price[0] == pytest.approx(chain.forward[0], abs=0.01) and futures.type[0] == "future"

    # A history on workers, whose second date the VIX's file lacks.
    quotes = js.read_quotes(pd.concat([index_chain(), index_chain(date="2024-03-07")]))
    config = {"preset": "joint", "calibration": {"vix_options": str(vix), "tails": 0.0}}
    with ThreadPoolExecutor(1) as workers:
        first, second = js.calibrate_quotes(quotes, config, tmp_path / "history", executor=workers)
    assert first["model"]["noise"] == pytest.approx(fit.record["model"]["noise"], rel=0.01)
    assert "targets" not in second and second["rmse_bp"] < 3


@pytest.mark.slow
@pytest.mark.optimised
def test_the_risk_to_vix_quotes_is_that_of_bumping_and_refitting():
    surface, chain = js.read_quotes(index_chain()).surface(), vix_chain()
    noise = 0.005 * np.sin(np.arange(len(chain)))
    target = js.VixOptions(
        chain.days / 365, chain.strike / 100, chain.forward / 100, chain.implied_vol + noise
    )

    def fitted(target):
        fixed = ["kernel", "kappa", "rho", "rate", "fall", "excitation", "leverage"]
        return js.calibrate(TRUE, surface, fixed, targets=[target, js.Tails(weight=0)], tolerance=1e-12)

    def value(model):
        return js.vix_option(model, 0.3, 0.25)

    risk = js.quote_risk(value, fitted(target), surface, target)
    for name, shift in ("implied_vol", 2e-3 * (chain.strike > 25)), ("future", 1e-4 * (chain.days == 63)):
        down, up = (
            value(fitted(target.replace(**{name: getattr(target, name) + sign * shift})).model)
            for sign in (-1, 1)
        )
        assert getattr(risk, name) @ shift == pytest.approx(float(up - down) / 2, rel=0.03)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_fit_cannot_reach_spikes_that_explode():
    """These swaps grow faster than any stable V can."""
    surface, swaps = js.read_quotes(index_chain()).surface(), js.VarianceSwaps([1.0, 3.0], [0.1, 3.0], 100.0)
    free = ("excitation", "decay")
    fit = js.calibrate(
        TRUE, surface, [name for name in js.parameters(TRUE) if name not in free], targets=[swaps]
    )
    assert 0.9 < fit.model.spikes.feedback < 1


@pytest.mark.parametrize(
    ("index", "vix", "message"),
    [
        (vix_chain, index_chain, "swapped"),
        (
            index_chain,
            lambda: index_chain().assign(underlying="SPX"),
            "no row has the underlying VIX: there are SPX",
        ),
        (index_chain, lambda: vix_chain(date="2024-03-07"), "2024-03-07"),
        (
            lambda: index_chain().drop(columns="quote_date"),
            lambda: calm().drop(columns="quote_date"),
            "different dates",
        ),
    ],
)
def test_chains_that_do_not_belong_together_are_refused(command, tmp_path, index, vix, message):
    files = saved(tmp_path, "first.csv", index()), "--vix-options", saved(tmp_path, "second.csv", vix())
    status, _, errors = command("calibrate", *files, "--preset", "joint")
    assert status == 2 and message in errors


def calm():
    return vix_chain().eval("strike = 0.7 * strike\nforward = 0.7 * forward")


def test_a_model_that_saw_no_vix_options_says_so(command, tmp_path):
    js.save_model(TRUE, tmp_path / "model.json")
    prices = "price", tmp_path / "model.json", "--vix", "--maturity", 0.1
    assert "not fitted to VIX options" in command(*prices, "--strike", 20)[2]
    assert "in points" in command(*prices, "--strike", 0.2)[2]


def test_vix_options_in_other_units_are_refused():
    for arguments, message in (
        ((0.1, 20, 0.2, 0.8), "strike is a decimal"),
        ((35, 0.2, 0.2, 0.8), "years"),
        ((0.1, 0.2, 0.2, 80), "decimals"),
    ):
        with pytest.raises(ValueError, match=message):
            js.VixOptions(*arguments)
    assert jax.tree.leaves(js.VixOptions([[0.1], [0.2]], [0.2, 0.3], 0.2, 0.8))[1].tolist() == [0.2, 0.3] * 2


@pytest.mark.slow
@pytest.mark.optimised
def test_a_real_day(command):
    index, vix = (shared(f"market/joint/{name}_2025-04-16.csv") for name in ("spx", "vix"))
    record = json.loads(command("calibrate", index, "--vix-options", vix, "--preset", "joint", "--json")[1])
    later = pd.DataFrame(record["targets"]["vix_options"]).query("maturity > 0.085")
    assert record["converged"] and record["rmse_bp"] < 45 and np.sqrt(np.mean(later.error_bp**2)) < 400
    assert all(row["variance_swap"] < 1.15**2 * row["listed_strip"] for row in record["maturities"])
