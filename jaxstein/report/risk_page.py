"""A self-contained page on a book's risk."""

from html import escape

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.report import pages, plots
from jaxstein.report.risk_tables import risk_tables, risk_title
from jaxstein.store.formats import Record


def risk_page(risk: Record) -> str:
    head = pages.HEAD.format(
        title=escape(risk_title(risk)),
        source="",
        headline=f"Value {risk['price']:.6g}",
        verdict="",
        warnings="",
    )
    with plots.styled():
        picture = pages.image(_figure(risk), "The change in value by spot, and vega by expiry")
    tables = (
        f"<h2>{escape(title)}</h2>\n{pages.html_table(table)}" for title, table in risk_tables(risk).items()
    )
    return "\n".join([head, picture, *tables, "</html>\n"])


def _figure(risk: Record) -> Figure:
    grid = pd.DataFrame(risk["scenarios"]).sort_values("spot")
    figure, axes = plots.panels(grid.days.nunique() + bool(risk["vega_by_expiry"]), 2, 3.0)
    for ax, days in zip(axes, sorted(set(grid.days)), strict=False):
        for vol in sorted(set(grid.vol)):
            line = grid[(grid.days == days) & (grid.vol == vol)]
            ax.plot(100 * line.spot, line.change, ".-", label=f"volatility {100 * vol:+g} points")
        ax.set(title=f"Change in value after {days:g} days", xlabel="move of the spot, %")
    axes[0].legend()
    if rows := risk["vega_by_expiry"]:
        axes[-1].bar(
            [f"{DAYS_A_YEAR * row['maturity']:.0f}" for row in rows],
            [row["vega"] / 100 for row in rows],
            color=plots.MODEL,
        )
        axes[-1].set(title="Vega through the fit, for a point", xlabel="expiry, in days from the fit")
        axes[-1].xaxis.set_major_locator(MaxNLocator(14, integer=True))
    return figure
