"""A book's risk as tables."""

import pandas as pd

from jaxstein.store.formats import Record

_UNITS = {
    "price": "",
    "delta": "per unit of each forward",
    "spot_delta": "per unit of the spot, with the smile moving with it",
    "black_delta": "per unit of each forward, with each implied volatility fixed",
    "black_spot_delta": "the same per unit of the spot",
    "minimum_variance_delta": "per unit of each forward, with the volatility moving as the model expects",
    "minimum_variance_spot_delta": "the same per unit of the spot",
    "gamma": "per unit of each forward, squared",
    "vega": "per unit of volatility; a point is 1/100",
    "decay": "per year; a day is 1/365",
}


def risk_tables(risk: Record) -> dict[str, pd.DataFrame]:
    """By their titles."""
    found = {
        "Totals": pd.DataFrame(
            [
                (name, risk[name], unit + ": sell so many to hedge" * (name == risk["hedge_with"]))
                for name, unit in _UNITS.items()
                if risk[name] is not None
            ],
            columns=["", "total", "unit"],
        )
    }
    if risk["vega_by_expiry"]:
        found["Vega by expiry, through the fit"] = pd.DataFrame(risk["vega_by_expiry"]).dropna(
            axis=1, how="all"
        )
    grid = pd.DataFrame(risk["scenarios"]).pivot_table("change", ["days", "vol"], "spot")
    grid.columns = pd.Index([f"{100 * float(spot):+g}%" for spot in grid.columns])
    found["Change in value, by days, volatility and spot"] = grid.reset_index()
    if explanation := risk.get("explanation"):
        parts = {name: [explanation[name]] for name in ("time", "spot", "refit", "rest", "change")}
        found[f"The change to {explanation['quote_date']}"] = pd.DataFrame(parts)
    return found


def risk_title(risk: Record) -> str:
    return f"The risk of {risk['contracts']} contracts" + (
        f" on {risk['quote_date']}" if risk["quote_date"] else ""
    )


def risk_text(risk: Record) -> str:
    tables = (
        f"{title}\n{table.to_string(index=False, float_format='{:.6g}'.format)}"
        for title, table in risk_tables(risk).items()
    )
    return "\n\n".join([risk_title(risk), *tables])
