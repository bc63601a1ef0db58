"""Self-contained pages on a fit, and on a batch."""

import base64
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxstein.base.module import with_fields
from jaxstein.calibration.fit import Strip
from jaxstein.calibration.strip import listed_strip
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import evaluate
from jaxstein.engine.pricer import Pricer
from jaxstein.engine.product import Product, Valued
from jaxstein.market.quotes import Quotes
from jaxstein.model.stein_stein import SteinStein, stepped_parts
from jaxstein.products.forward_variance import forward_variance
from jaxstein.products.variance import variance_swap
from jaxstein.report import plots, tables
from jaxstein.report.verdict import strip_warnings, verdict
from jaxstein.store.formats import Record
from jaxstein.store.records import advice, batch_warnings, warnings

_LISTED = 200  # dropped quotes per reason
_WORST = 10  # dates of a batch
HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #22303f; background: #fff; max-width: 1100px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }}
h1 {{ margin-bottom: 0 }}
h2 {{ margin: 1.6em 0 0.4em; border-bottom: 1px solid #d5dae0 }}
img {{ width: 100% }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0.5em 0 }}
th, td {{ text-align: right; padding: 0.1em 0.8em; white-space: nowrap }}
tbody tr:nth-child(odd) {{ background: #f2f4f7 }}
summary {{ cursor: pointer }}
details {{ overflow-x: auto }}
.warning {{ background: #fff4e6; border-left: 4px solid #d9480f; padding: 0.4em 0.8em; margin: 0.4em 0 }}
</style>
<h1>{title}</h1>
<p>{source}<br><strong>{headline}</strong></p>
{verdict}
{warnings}
"""
_HISTORY = """<h2>Parameters and errors</h2>
<img alt="Each parameter and the error, by date" src="data:image/png;base64,{picture}">
<h2>The worst fits</h2>
<p>For the full report on one: <code>jaxstein report {folder} --quote-date DATE</code></p>
{worst}
<h2>What failed</h2>
{failed}
<p>fits.csv lists every fit.</p>
</html>
"""
_PAGE = """<h2>Errors and input curve</h2>
{errors_and_curve}
<details><summary>Errors by maturity</summary>{maturities}</details>
<h2>At the money, and forward variance</h2>
{term_structure}
<details><summary>Variance swaps beside the listed strip</summary>{strip}</details>
<h2>Parameters</h2>
<p>{model}</p>
{parameters}
{overlay}
{over_time}
{targets}
<h2>Smiles</h2>
{smiles}
<h2>Dropped quotes</h2>
{dropped}
<h2>Notes</h2>
<ul>{notes}</ul>
</html>
"""


def page(record: Record, model: SteinStein, quotes: Quotes, comparison: pd.DataFrame) -> str:
    """Everything that comes from a user's file passes through `escape`, or pandas' own escaping."""
    times = comparison.maturity.max() * np.linspace(0.0, 1.0, 200) ** 2
    terms, plain = (
        contracts(model.business_time(times), 1.0, 1.0),
        with_fields(model.without_jumps(), clock=None, overlay=None),
    )
    curve = np.asarray(evaluate(Product(_input_curve, None, width=len(times)), plain, terms, Pricer()))
    strip = _strip(model, quotes)
    alerts = (
        [note.removeprefix("warning: ") for note in quotes.notes if note.startswith("warning")]
        + warnings(record)
        + strip_warnings(strip)
    )
    notes = [note for note in quotes.notes if not note.startswith("warning")]
    if record["pricing_error_bp"] is not None:
        notes.append(
            f"the pricer's own error on these quotes is about {record['pricing_error_bp']:.2g} bp at most"
        )
    with plots.styled():
        return (HEAD + _PAGE).format(
            title=escape(f"Stein-Stein fit{', ' + record['quote_date'] if record['quote_date'] else ''}"),
            source=escape(record["source"]),
            headline=escape(tables.headline(record)),
            verdict="\n".join(
                f"<p><b>{title}:</b> {escape(text)}</p>" for title, text in verdict(record).items()
            ),
            warnings=_alerts(alerts),
            strip=html_table(tables.strip_table(record, strip)),
            model=escape(f"With the {tables.parts_text(record)}."),
            parameters=html_table(tables.parameter_table(record)),
            smiles=image(plots.smiles(comparison), "The smiles and their errors, over the bid-ask bands"),
            term_structure=image(
                plots.term_structure(comparison, *_forward_variance(model, comparison.maturity)),
                "At-the-money level and skew, and forward variance, by maturity",
            ),
            overlay=_overlay(model),
            targets=_targets(record),
            over_time=_over_time(model, comparison.maturity.max()),
            errors_and_curve=image(
                plots.errors_and_curve(comparison, times, curve), "Error map and input curve"
            ),
            maturities=html_table(tables.maturity_table(record)),
            dropped=_dropped(quotes),
            notes="".join(f"<li>{escape(note)}</li>" for note in notes),
        )


def history_page(records: list[Record], table: pd.DataFrame, folder: Path) -> tuple[bytes, str]:
    """The picture of a batch, and its page."""
    with plots.styled():
        picture = plots.render(plots.history(table), "png")
    names = tables.naming_columns(table)
    shown, failed = (
        table[[*names, "status", "rmse_bp", "max_error_bp", "quotes_used"]],
        table[~table.converged],
    )
    dates = table.quote_date.dropna()
    return picture, (HEAD + _HISTORY).format(
        title="Stein-Stein fits" + (escape(f", {dates.min()} to {dates.max()}") if len(dates) else ""),
        source=escape(
            next((f"With the {tables.parts_text(record)}." for record in records if record["model"]), "")
        ),
        headline=escape(tables.batch_headline(records)),
        verdict="",
        warnings=_alerts(batch_warnings(records) + advice(records)),
        picture=base64.b64encode(picture).decode(),
        folder=escape(folder.name),
        worst=html_table(shown.dropna(subset="rmse_bp").sort_values("rmse_bp", ascending=False).head(_WORST)),
        failed=html_table(failed[[*names, "status", "reason"]]) if len(failed) else "<p>Nothing.</p>",
    )


def _forward_variance(model: SteinStein, maturity: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """On both sides of each knot too, where it may jump."""
    times = np.geomspace(maturity.min() / 2, maturity.max(), 40)
    for part in stepped_parts(model).values():
        knots = part.times[(part.times > times[0]) & (part.times < maturity.max())]
        times = np.sort([*times, *knots, *(knots * 1.0001)])
    return times, np.asarray(forward_variance(model, times))


def _overlay(model: SteinStein) -> str:
    return (
        ""
        if model.overlay is None
        else "<h2>The overlay</h2>\n" + image(plots.overlay_laws(model.overlay), "The overlay's laws")
    )


def _strip(model: SteinStein, quotes: Quotes) -> Strip:
    maturity, listed = listed_strip(quotes.surface(), quotes.tails())
    return Strip(maturity, np.asarray(variance_swap(model, maturity)), listed)


def _targets(record: Record) -> str:
    found = [
        f"<h2>{escape(title)}</h2>\n{html_table(table)}"
        for title, table in tables.target_tables(record).items()
    ]
    for rows in record.get("targets", {}).values():
        if "strike" in rows[0]:
            found.append(
                image(
                    plots.vix_smiles(pd.DataFrame(rows, dtype=float)),
                    "The VIX's futures, and its smiles over bid and ask",
                )
            )
    return "\n".join(found)


def _over_time(model: SteinStein, last_maturity: float) -> str:
    if not stepped_parts(model):
        return ""
    return "<h2>Over time</h2>\n" + image(
        plots.over_time(model, last_maturity), "The clock and the jump rates"
    )


def _alerts(texts: list[str]) -> str:
    return "\n".join(f'<p class="warning">Warning: {escape(text)}</p>' for text in texts)


def _input_curve(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    """At the times that stand in for the strikes."""
    return Valued(model.input_curve(row.strike), None)


def image(figure: Figure, description: str) -> str:
    data = base64.b64encode(plots.render(figure, "svg")).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{data}">'


def html_table(frame: pd.DataFrame) -> str:
    return frame.to_html(index=False, border=0, escape=True, na_rep="", float_format="{:.6g}".format)


def _dropped(quotes: Quotes) -> str:
    sections = []
    for reason, count in quotes.drop_counts.items():
        rows = quotes.dropped[quotes.dropped.reason == reason].head(_LISTED)
        rows = rows.assign(type=rows.is_call.map({1.0: "call", 0.0: "put"}))
        shown = rows[["line", "expiry", "maturity", "strike", "type"]].dropna(axis=1, how="all")
        more = f"<p>The first {_LISTED}; dropped.csv has all.</p>" if count > _LISTED else ""
        sections.append(
            f"<details><summary>{escape(reason)}: {count}</summary>{more}{html_table(shown)}</details>"
        )
    return "\n".join(sections) or "<p>None.</p>"
