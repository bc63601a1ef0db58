"""Records as tables, for the terminal, the report and `fits.csv`."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.calibration.fit import Strip
from jaxstein.calibration.targets.target import MARKET_TARGETS
from jaxstein.model.catalogue import CHOICES, model_from_dict
from jaxstein.model.intervals import means
from jaxstein.model.stein_stein import stepped_parts
from jaxstein.store.formats import Record
from jaxstein.store.journal import underlyings
from jaxstein.store.records import BP

_BATCH_COLUMNS = ["quote_date", "converged", "status", "rmse_bp", "max_error_bp", "quotes_used", "iterations"]
_LAST_COLUMNS = ["pricing_error_bp", "reason", "source", "format"]


def _flat(parameters: dict[str, Any]) -> dict[str, Any]:
    """One entry per number, as in "values[2]"."""
    flat: dict[str, Any] = {}
    for name, value in parameters.items():
        if name == "overlay":
            name, value = "keep", value["keep"]
        flat |= (
            {f"{name}[{i}]": item for i, item in enumerate(value)}
            if isinstance(value, list)
            else {name: value}
        )
    return flat


def headline(record: Record) -> str:
    ending = f"converged in {record['iterations']} iterations" if record["converged"] else "NOT CONVERGED"
    share = record.get("inside_bid_ask")
    inside = "" if share is None else f", {share:.0%} inside bid and ask"
    return (
        f"RMSE {record['rmse_bp']:.1f} bp, largest error {record['max_error_bp']:.1f} bp, "
        f"{record['quotes_used']} quotes{inside}; {ending}{_overlay_text(record)}"
    )


def _overlay_text(record: Record) -> str:
    if "overlay" not in record:
        return ""
    keep, before = record["overlay"]["keep"], record["overlay"]["before"]
    inside = "" if before["inside_bid_ask"] is None else f" and {before['inside_bid_ask']:.0%} inside"
    return f". The overlay keeps {keep:.0%} of the clock; without it, {before['rmse_bp']:.1f} bp{inside}"


def parameter_table(record: Record) -> pd.DataFrame:
    """Without what changes with time, which `maturity_table` shows."""
    values, rows = _flat(record["model"]), []
    for name, error in _flat(record["standard_errors"]).items():
        if not re.match(r"(\w*times|speeds|(?!spike)\w+_rate)\[", name):
            held = "at a bound" if name.partition("[")[0] in record["at_bound"] else "fixed"
            spread = "undetermined" if error is None or error > 1e3 else f"{error:.2g}" if error else held
            label = f"g0({values['times' + name[6:]]:.3f})" if name.startswith("values") else name
            rows.append((label, f"{values[name]:.4f}", spread))
    return pd.DataFrame(rows, columns=["parameter", "value", "standard error"])


def maturity_table(record: Record) -> pd.DataFrame:
    rows = [
        (
            f"{row['maturity']:.4f}",
            row["expiry"],
            f"{row['forward']:.6g}",
            row["quotes"],
            f"{row['rmse_bp']:.1f}",
            f"{row['max_error_bp']:.1f}",
        )
        for row in record["maturities"]
    ]
    frame = pd.DataFrame(rows, columns=["maturity", "expiry", "forward", "quotes", "RMSE bp", "max bp"])
    if "overlay" in record:
        frame["RMSE before"] = [f"{row['rmse_bp_before']:.1f}" for row in record["maturities"]]
    if "variance_swap" in record["maturities"][0]:
        for title, key in (("swap %", "variance_swap"), ("strip %", "listed_strip")):
            frame[title] = [row[key] and f"{100 * row[key] ** 0.5:.1f}" for row in record["maturities"]]
    if "wings" in record["maturities"][0]:
        frame["wings above ask"] = [
            f"{row['wings_above_ask']} of {row['wings']}" for row in record["maturities"]
        ]
    if changing := _means_between_maturities(record):
        frame.loc[len(frame), "maturity"] = "beyond"
        frame = frame.astype({"quotes": "Int64"}).astype(object).assign(**changing)
    return frame.dropna(axis=1, how="all").map(lambda cell: "" if pd.isna(cell) else cell)


def strip_table(record: Record, strip: Strip) -> pd.DataFrame:
    volatilities = {"swap %": 100 * np.sqrt(strip.variance_swap), "strip %": 100 * np.sqrt(strip.listed)}
    table = pd.DataFrame(volatilities).round(1)
    return pd.concat(
        [maturity_table(record).filter(["maturity", "expiry", "wings above ask"]), table],
        axis=1,
        join="inner",
    )


def target_tables(record: Record) -> dict[str, pd.DataFrame]:
    """By their headlines."""
    found = {}
    for name, rows in record.get("targets", {}).items():
        quotes, title = pd.DataFrame(rows, dtype=float), MARKET_TARGETS[name].title
        title = title[0].upper() + title[1:]
        if "strike" in quotes:
            found[f"{title}: {chain_headline(quotes)}"] = _by_expiry(quotes)
            continue
        columns = {
            "maturity": quotes.maturity.round(4),
            "quoted %": (100 * quotes.quoted_vol).round(2),
            "model %": (100 * quotes.quoted_vol + quotes.error_bp / 100).round(2),
            "error bp": quotes.error_bp.round(1),
        }
        found[f"{title}: RMSE {_rms(quotes.error_bp):.1f} bp"] = pd.DataFrame(columns)
    return found


def _rms(values: pd.Series) -> float:
    return float(np.sqrt(np.mean(values**2)))


def chain_headline(quotes: pd.DataFrame) -> str:
    """Of a target's rows that have strikes."""
    vol, sided = quotes.quoted_vol + quotes.error_bp / BP, quotes.ask_vol >= quotes.bid_vol
    inside = (
        f", {vol.between(quotes.bid_vol, quotes.ask_vol)[sided].mean():.0%} inside bid and ask"
        if sided.any()
        else ""
    )
    futures = quotes.drop_duplicates("maturity")
    return (
        f"RMSE {_rms(quotes.error_bp) / 100:.1f} points of volatility{inside}; "
        f"futures off by an RMS of {100 * _rms(futures.model_future - futures.future):.2f} points"
    )


def _by_expiry(quotes: pd.DataFrame) -> pd.DataFrame:
    rows = [
        (
            round(own.maturity.iloc[0], 4),
            *(100 * own[["future", "model_future"]].iloc[0]).round(2),
            len(own),
            round(_rms(own.error_bp) / 100, 1),
        )
        for _, own in quotes.groupby("maturity")
    ]
    return pd.DataFrame(rows, columns=["maturity", "future", "model's", "quotes", "RMSE points"])


def _means_between_maturities(record: Record) -> dict[str, list[str]]:
    """Of the speed and of each changing rate: up to each maturity from the one before, and then as far again."""
    model, ends = model_from_dict(record["model"]), [row["maturity"] for row in record["maturities"]]
    edges = np.array([0.0, *ends, 2 * ends[-1]])
    return {
        name.removesuffix("s"): [f"{value:.3g}" for value in values]
        for part in stepped_parts(model).values()
        for name, values in means(part, edges[:-1], edges[1:]).items()
    }


def parts_text(record: Record) -> str:
    return ", ".join(
        f"{record['model'][part]} {part.replace('_', ' ').replace('spikes', 'laws of spikes')}"
        for part in CHOICES
        if part in record["model"]
    )


def scalar_parameters(table: pd.DataFrame) -> list[str]:
    """The columns of `batch_table` that are a parameter of their own."""
    others = (*_BATCH_COLUMNS, *_LAST_COLUMNS, *CHOICES, "at_bound", "underlying")
    return [name for name in table.columns if name not in others and "[" not in name]


def fit_text(record: Record) -> str:
    title = f"{record['quote_date'] or 'Undated quotes'}: {parts_text(record)}"
    tables = (table(record).to_string(index=False) for table in (parameter_table, maturity_table))
    targets = (f"{name}\n{table.to_string(index=False)}" for name, table in target_tables(record).items())
    return "\n\n".join([f"{title}\n{headline(record)}", *tables, *targets])


def batch_table(records: list[Record]) -> pd.DataFrame:
    names = ["underlying"] * (len(underlyings(records)) > 1)
    rows = [
        {name: record.get(name) for name in (*names, *_BATCH_COLUMNS)}
        | _flat(record["model"] or {})
        | {"at_bound": " ".join(record.get("at_bound", []))}
        | {name: record.get(name) for name in _LAST_COLUMNS}
        | {
            f"{name}_rmse_bp": np.sqrt(np.mean(pd.DataFrame(rows, dtype=float).error_bp ** 2))
            for name, rows in record.get("targets", {}).items()
        }
        for record in records
    ]
    return pd.DataFrame(
        rows, columns=list(dict.fromkeys(k for row in sorted(rows, key=len, reverse=True) for k in row))
    ).astype({"iterations": "Int64"})


def naming_columns(table: pd.DataFrame) -> list[str]:
    return [
        *table.columns.intersection(["underlying"]),
        "quote_date" if table.quote_date.notna().all() else "source",
    ]


def batch_text(records: list[Record]) -> str:
    table = batch_table(records)
    shown = [*naming_columns(table), "status", "rmse_bp"]
    shown += scalar_parameters(table)
    lines = table[shown].to_string(index=False, float_format="{:.4f}".format, na_rep="")
    return f"{lines}\n\n{batch_headline(records)}"


def batch_headline(records: list[Record]) -> str:
    summary = f"{sum(record['converged'] for record in records)} of {len(records)} surfaces converged"
    if errors := [record["rmse_bp"] for record in records if record["model"]]:
        summary += f"; RMSE median {np.median(errors):.1f} bp, worst {max(errors):.1f} bp"
    if shares := [share for record in records if (share := record.get("inside_bid_ask")) is not None]:
        summary += f"; median {np.median(shares):.0%} inside bid and ask"
    if keeps := [record["overlay"]["keep"] for record in records if "overlay" in record]:
        summary += f"; the overlays keep a median {np.median(keeps):.0%} of the clock"
    return summary
