"""The figures of the report and of a batch. No text from a user's file enters them."""

import io
import math
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.calibration.stack import Stack
from jaxstein.calibration.surface import Surface
from jaxstein.model.intervals import stepped_names
from jaxstein.model.overlay import Overlay
from jaxstein.model.stein_stein import SteinStein, stepped_parts
from jaxstein.report.tables import scalar_parameters

MARKET, BAND, MODEL = "#22303f", "#b9cfe6", "#d9480f"
_STYLE: Any = {
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "legend.frameon": False,
}
_WIDTH = 11.0
_VOLS = ["bid_vol", "ask_vol", "market_vol", "model_vol"]
_TIME_TICKS = 0.002, 0.02, 0.1, 0.25, 0.5, 1, 2, 5, 10, 20


def styled() -> Any:
    return matplotlib.rc_context(_STYLE)


def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it without pyplot."""
        return render(self, "png")


def panels(
    count: int, columns: int, height: float, gap: float = 0.25, between_rows: float = 0.42
) -> tuple[Figure, list[Axes]]:
    """Fixed margins, because matplotlib's automatic layout draws everything twice."""
    rows = math.ceil(count / columns)
    total = rows * height + 0.3
    figure = _Picture((_WIDTH, total))
    grid = figure.add_gridspec(
        rows,
        columns,
        left=0.065,
        right=0.985,
        bottom=0.5 / total,
        top=1 - 0.35 / total,
        wspace=gap,
        hspace=between_rows,
    )
    return figure, [figure.add_subplot(grid[i // columns, i % columns]) for i in range(count)]


def _maturity_axis(axis: Any) -> None:
    low, high = axis.get_data_interval()
    subs = (1,) if high > 1000 * low else (1, 3) if high > 20 * low else (1, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=subs))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
    axis.set_label_text("maturity, years")


def smiles(quotes: pd.DataFrame) -> Figure:
    """Beneath each smile are its errors against bid and ask, which its own scale would hide."""
    groups = [group for _, group in quotes.groupby("maturity")]
    columns = min(4, max(2, len(groups)))
    figure, axes = panels(len(groups), columns, 2.9 if columns == 4 else 4.2, gap=0.24, between_rows=0.3)
    for index, (ax, smile) in enumerate(zip(axes, groups, strict=True)):
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + 0.38 * height, width, 0.62 * height))
        below = figure.add_axes((left, bottom, width, 0.33 * height))
        _draw_smile(ax, smile, 100 * smile[_VOLS])
        _draw_smile(below, smile, 1e4 * smile[_VOLS].sub(smile.market_vol, axis=0), market_dots=False)
        if "vol_before" in smile:
            below.plot(
                smile.strike, 1e4 * (smile.vol_before - smile.market_vol), ":", color=MARKET, linewidth=0.9
            )
            ax.plot([], [], ":", color=MARKET, label="before the overlay")
        maturity, expiry = smile.maturity.iloc[0], smile.expiry.iloc[0]
        age = f"{maturity * DAYS_A_YEAR:.0f} days" if maturity < 1 else f"{maturity:.2f} years"
        ax.set(title=age if pd.isna(expiry) else f"{expiry:%Y-%m-%d}, {age}", xticks=[])
        below.xaxis.set_major_locator(MaxNLocator(4))
        ax.yaxis.set_major_locator(MaxNLocator(4))
        below.yaxis.set_major_locator(MaxNLocator(3, symmetric=True))
        if index % columns == 0:
            ax.set_ylabel("volatility, %")
            below.set_ylabel("error, bp")
        if index >= len(groups) - columns:
            below.set_xlabel("strike")
    axes[0].legend(loc="upper right")
    return figure


def _draw_smile(ax: Axes, smile: pd.DataFrame, vols: pd.DataFrame, market_dots: bool = True) -> None:
    if (vols.bid_vol.notna() & vols.ask_vol.notna()).any():
        ax.fill_between(smile.strike, vols.bid_vol, vols.ask_vol, color=BAND, label="bid to ask")
    if market_dots:
        size = 4 if len(smile) < 50 else 1.5
        ax.plot(smile.strike, vols.market_vol, ".", color=MARKET, markersize=size, label="market")
    else:
        ax.plot(smile.strike, vols.market_vol, color=MARKET, linewidth=0.5)
    ax.plot(
        smile.strike,
        vols.model_vol,
        "-" if len(smile) > 1 else "x",
        color=MODEL,
        linewidth=1.2,
        label="model",
    )


def vix_smiles(quotes: pd.DataFrame) -> Figure:
    """From the rows of a target with strikes: the futures, and then each smile."""
    model_vol = quotes.quoted_vol + quotes.error_bp / 1e4
    quotes = quotes.assign(strike=100 * quotes.strike, market_vol=quotes.quoted_vol, model_vol=model_vol)
    expiries = quotes.drop_duplicates("maturity").sort_values("maturity")
    figure, (futures, *axes) = panels(1 + len(expiries), 4, 2.3, gap=0.26, between_rows=0.5)
    futures.plot(DAYS_A_YEAR * expiries.maturity, 100 * expiries.future, "o", color=MARKET, markersize=4)
    futures.plot(DAYS_A_YEAR * expiries.maturity, 100 * expiries.model_future, ".-", color=MODEL)
    futures.set(title="Futures", xlabel="days", ylabel="points")
    for ax, (_, smile) in zip(axes, quotes.sort_values("strike").groupby("maturity"), strict=True):
        _draw_smile(ax, smile, 100 * smile[_VOLS])
        ax.set(title=f"{smile.maturity.iloc[0] * DAYS_A_YEAR:.0f} days", xlabel="strike")
    axes[0].set_ylabel("volatility, %")
    axes[0].legend()
    return figure


def over_time(model: SteinStein, last_maturity: float) -> Figure:
    """The clock's speed and each changing rate, on an axis of √time that spreads out the short expiries."""
    series = [
        (part.times, name, getattr(part, name))
        for part in stepped_parts(model).values()
        for name in stepped_names(part)
    ]
    figure, axes = panels(len(series), 2, 2.6, gap=0.18)
    end = 1.2 * last_maturity
    ticks = [tick for tick in _TIME_TICKS if end / 400 < tick <= end]
    for ax, (times, name, values) in zip(axes, series[::-1], strict=True):
        ax.stairs(
            values,
            np.sqrt([0.0, *np.minimum(times[:-1], end), end]),
            baseline=None,
            color=MODEL,
            linewidth=1.5,
        )
        ax.axvline(math.sqrt(last_maturity), color=BAND, label="last expiry")
        ax.set_xticks(np.sqrt(ticks), [f"{tick:g}" for tick in ticks])
        title = "Speed of the clock" if name == "speeds" else f"{name}, a year of business time"
        ax.set(title=title, xlabel="time, years", ylim=(0, None))
    axes[0].legend()
    return figure


def overlay_laws(overlay: Overlay) -> Figure:
    figure, (laws, spread) = panels(2, 2, 3.4, gap=0.18)
    levels, moves = np.asarray(overlay.levels), np.log(overlay.levels)
    row, column = np.nonzero(overlay.probabilities > 1e-4)
    laws.scatter(
        100 * moves[column],
        overlay.expiries[row],
        s=120 * np.sqrt(overlay.probabilities[row, column]),
        color=MODEL,
        alpha=0.6,
        linewidths=0,
    )
    laws.set(yscale="log", title="Its law at each expiry; a larger dot is likelier", xlabel="move, %")
    laws.set_xscale("symlog", linthresh=100 * np.log(levels[levels > 1][0]) * 4)
    _maturity_axis(laws.yaxis)
    spread.semilogx(
        overlay.expiries,
        100 * np.sqrt(overlay.probabilities @ moves**2 / overlay.expiries),
        ".-",
        color=MODEL,
    )
    spread.set(title="Its own volatility", ylabel="%", ylim=(0, None))
    _maturity_axis(spread.xaxis)
    return figure


def term_structure(quotes: pd.DataFrame, times: np.ndarray, forward_variance: np.ndarray) -> Figure:
    """Level and skew are read off the quoted strikes in the same way for the market and the model."""
    figure, (level, skew, forward) = panels(3, 3, 3.0, gap=0.28)
    for name, style, color in (("market", "o", MARKET), ("model", ".-", MODEL)):
        stack = Stack.of_one(Surface(quotes.maturity, quotes.strike, quotes.forward, quotes[f"{name}_vol"]))
        maturities, (levels, skews) = stack.maturity, stack.at_the_money()
        level.semilogx(maturities, 100 * levels, style, color=color, markersize=4, label=name)
        skew.semilogx(maturities, skews, style, color=color, markersize=4)
    level.set(title="Level", ylabel="volatility, %")
    skew.set(title="Skew", ylabel="slope of volatility in log-strike")
    forward.semilogx(times, 100 * np.sqrt(forward_variance), color=MODEL)
    forward.set(title="Forward variance", ylabel="its root, %")
    level.legend()
    for ax in (level, skew, forward):
        _maturity_axis(ax.xaxis)
    return figure


def errors_and_curve(quotes: pd.DataFrame, times: np.ndarray, curve: np.ndarray) -> Figure:
    figure, (errors, input_curve) = panels(2, 2, 3.8, gap=0.18)
    deviations = np.log(quotes.strike / quotes.forward) / (quotes.market_vol * np.sqrt(quotes.maturity))
    limit = max(float(np.quantile(quotes.error_bp.abs(), 0.98)), 0.1)
    dots = errors.scatter(
        deviations, quotes.maturity, c=quotes.error_bp, cmap="RdBu_r", vmin=-limit, vmax=limit, marker="s",
        s=40 if len(quotes) < 800 else 14, linewidths=0, rasterized=True,
    )  # fmt: skip
    errors.set(
        yscale="log",
        facecolor="#e4e7eb",
        title="Model less market, bp",
        xlabel="log-strike, in standard deviations",
    )
    _maturity_axis(errors.yaxis)
    figure.colorbar(dots, ax=errors, extend="both", pad=0.02)
    input_curve.plot(times, 100 * curve, color=MODEL)
    input_curve.set(title="Input curve g₀", xlabel="time, years", ylabel="%")
    return figure


def history(fits: pd.DataFrame) -> Figure:
    """Each scalar parameter and the error, by date if they are one underlying's and each has one."""
    names = [*scalar_parameters(fits), "rmse_bp"]
    dated = "underlying" not in fits and fits.quote_date.notna().all() and fits.quote_date.nunique() > 1
    x = pd.to_datetime(fits.quote_date) if dated else pd.Series(range(1, len(fits) + 1))
    figure, axes = panels(len(names), 2, 2.0, gap=0.15)
    for ax, name in zip(axes, names, strict=True):
        values = fits[name].astype(float)
        ax.plot(x, values, ".-", color=MARKET, markersize=3, linewidth=0.4)
        ax.plot(x[~fits.converged], values[~fits.converged], "x", color=MODEL, label="not converged")
        ax.set_title("RMSE, bp" if name == "rmse_bp" else name)
        # Placing even an empty label would lay out all ticks once more.
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_label_coords(0, 0)
        if dated:
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if not fits.converged.all():
        axes[-1].legend()
    return figure
