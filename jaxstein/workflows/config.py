"""TOML configs."""

import copy
import dataclasses
import functools
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import optax

from jaxstein.base.day_count import years_apart
from jaxstein.base.messages import Refusal, warn
from jaxstein.base.ranges import POSITIVE, check_size
from jaxstein.base.settings import declared
from jaxstein.calibration.problem import framed
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.start import completed
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.prior import aligned
from jaxstein.market.cells.text import in_utf_8
from jaxstein.market.settings import ReadSettings
from jaxstein.model.catalogue import ABSENT, parameter_names, part_names
from jaxstein.model.rolling import roll
from jaxstein.model.spikes import BY_LAW
from jaxstein.model.stein_stein import SteinStein
from jaxstein.store.formats import FORMAT, Record, check_format, iso_date
from jaxstein.store.journal import MANIFEST, latest_date, read_manifest
from jaxstein.store.models import is_batch, plain_parameters
from jaxstein.store.saved import SavedFit, load_fit
from jaxstein.workflows.config_keys import KEYS, check_keys, pricer, unused_keys, with_defaults
from jaxstein.workflows.history.settings import as_tables
from jaxstein.workflows.presets import Tables, find_preset

ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | None

LIST_KEYS = (
    "times",
    "values",
    "weights",
    "rates",
    "clock_times",
    "speeds",
    "jump_times",
    "spike_rate",
    *BY_LAW[1:],
)
# A free curve is smooth without a penalty, which only steadies it where expiries crowd.
ROUGHNESS = {"free": 3e-7, "piecewise_linear": 1e-5, "drift": 0.0}


@dataclasses.dataclass(frozen=True)
class Config:
    """Checked settings, with defaults filled in. `model` holds only what the user gave."""

    model: dict[str, Any]
    calibration: dict[str, Any]
    method: dict[str, Any]
    quotes: dict[str, Any]
    prior: SteinStein | None = None
    presets: dict[str, Tables] = dataclasses.field(default_factory=dict)  # the one that was named
    prior_date: str | None = None

    def fit_settings(self) -> FitSettings:
        given = self.calibration
        optimizers = {
            "gauss_newton": lambda: None,
            "lbfgs": optax.lbfgs,
            "adam": lambda: optax.adam(given["learning_rate"]),
        }
        return FitSettings(
            **{name: given[name] for name, each in declared(FitSettings).items() if each.kind},
            **pricer(self.method)._asdict(),
            optimizer=optimizers[given["optimizer"]](),
            prior=self.prior,
        )

    def start(self, surface: Surface, prior: SteinStein | None = None) -> SteinStein:
        """The starting model: the user's values, then the prior's, and the rest from the quotes."""
        start, prior = completed(surface, self.model), prior or self.prior
        if prior is None:
            return start
        return completed(surface, plain_parameters(aligned(prior, start)) | self.model)

    def priors_on(self, dates: Sequence[str | None]) -> list[SteinStein | None]:
        """The prior with its clock rolled to each date, so that weekends and events stay put. None where it is not.

        Its curve and jump rates mostly describe the term structure, and the fits are closer if they stay with the maturities.
        """
        if (prior := self.prior) is None or prior.clock is None:
            return [None] * len(dates)
        times = [years_apart(self.prior_date, date) if date and self.prior_date else -1.0 for date in dates]
        if self.prior_date and min(times) < 0:
            warn(
                f"the prior of {self.prior_date} cannot be rolled to quotes that are earlier or have no date, "
                "so its weekends and events may fall on other days"
            )
        return [prior.replace(clock=roll(prior, time).clock) if time > 0 else None for time in times]


def load_config(
    source: ConfigSource,
    overrides: Mapping[str, Mapping[str, Any]] | None = None,
    preset: str | None = None,
    history: Path | None = None,
    quote_date: str | None = None,
) -> Config:
    """From a TOML file, from its tables, or the defaults.

    `overrides` has tables too; its `fixed` adds names. A preset lies beneath both, except that the argument
    `preset` chooses the model's parts over the source's. Beneath all lie the settings of the folder `history`, where a
    preset keeps the meaning that it had. `quote_date` picks the prior from a batch.
    """
    manifest = (read_manifest(history) if history and (history / MANIFEST).is_file() else None) or {}

    def layered(tables: Mapping[str, Any]) -> Config:
        own, flags = {name: table for name, table in tables.items() if name != "preset"}, overrides or {}
        merged, presets = _merged(own, flags), {}
        if preset is not None or "preset" in tables:
            name = preset or tables["preset"]
            chosen = find_preset(name, manifest.get("presets", {}))
            merged, presets = _over_preset(chosen, own, flags, sets_parts=preset is not None), {name: chosen}
        if manifest:
            merged = _over_history(manifest["settings"], merged)
        return dataclasses.replace(config_from(merged, quote_date), presets=presets)

    if source is None or isinstance(source, Mapping):
        return layered(source or {})
    try:
        tables = tomllib.loads(in_utf_8(Path(source).read_bytes()).decode())
        for key in (key for key, each in KEYS["calibration"].items() if each.kind is str):
            if isinstance(table := tables.get("calibration"), dict) and isinstance(table.get(key), str):
                table[key] = str(Path(source).parent / table[key])
        if isinstance(table := tables.get("quotes"), dict) and isinstance(table.get("dividends"), str):
            table["dividends"] = str(Path(source).parent / table["dividends"])
        return layered(tables)
    except tomllib.TOMLDecodeError as error:
        raise Refusal(f"{source} is not valid TOML: {error}") from None
    except Refusal as error:
        flags = ", with the flags" if preset or any((overrides or {}).values()) else ""
        raise Refusal(f"{source}{flags}: {error}") from None


def _over_preset(
    preset: Tables, own: Mapping[str, Any], flags: Mapping[str, Any], sets_parts: bool
) -> dict[str, Any]:
    given, beneath = _merged(own, flags), copy.deepcopy(preset)
    if isinstance(given.get("calibration"), dict) and "tolerance" in given["calibration"]:
        beneath["calibration"].pop("batch_tolerance", None)
    merged = functools.reduce(
        _merged, (own, {"model": beneath["model"]} if sets_parts else {}, flags), beneath
    )
    model = given.get("model")
    if isinstance(model, dict) and merged["model"].get("jumps") == "none" and "jump_rates" not in model:
        merged["model"].pop("jump_rates", None)
    return merged


def _over_history(stored: Record, given: dict[str, Any]) -> dict[str, Any]:
    """What is left out is as the history has it. What is given stays, so that a difference can be refused."""
    calibration = given.get("calibration")
    beneath = as_tables(stored, has_prior=isinstance(calibration, dict) and "prior" in calibration)
    return given | {
        name: table | own for name, table in beneath.items() if isinstance(own := given.get(name, {}), dict)
    }


def _merged(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(tables)
    for name, changes in overrides.items():
        if not isinstance(changes, Mapping):
            merged[name] = changes
        elif isinstance(table := merged.get(name, {}), dict):
            merged[name] = table | dict(changes)
            if isinstance(changes.get("fixed"), list) and isinstance(table.get("fixed"), list):
                merged[name]["fixed"] = list(dict.fromkeys([*table["fixed"], *changes["fixed"]]))
    return merged


def config_from(tables: Mapping[str, Any], quote_date: str | None = None) -> Config:
    check_format({"format": tables.get("format", FORMAT)}, "it")
    sections = ("model", *KEYS, "quotes")
    for name, table in tables.items():
        if name != "format" and (name not in sections or not isinstance(table, dict)):
            raise Refusal(f"unknown key {name!r}: a config has the tables {', '.join(sections)}")
    quotes = tables.get("quotes", {})
    check_keys("quotes", quotes, [field.name for field in dataclasses.fields(ReadSettings)])
    ReadSettings(**quotes)
    tables = {
        **tables,
        "calibration": {
            key: value for key, value in tables.get("calibration", {}).items() if value is not None
        },
    }
    calibration, method = (with_defaults(name, tables.get(name, {})) for name in KEYS)
    saved = (
        None
        if calibration["prior"] is None
        else _load_prior(
            Path(calibration["prior"]), quote_date or quotes.get("quote_date"), quotes.get("underlying")
        )
    )
    prior, prior_date = (saved.model, saved.quote_date) if saved else (None, None)
    if prior is not None and prior.overlay is not None:
        warn("the prior's overlay is not used: the fit starts from its dynamics")
        prior = prior.replace(overlay=None)
    if prior is None and "prior_weight" in tables["calibration"]:
        raise Refusal("prior_weight needs a prior")
    if calibration["keep"] is not None and not calibration["overlay"]:
        raise Refusal("keep needs overlay")
    model = _model_table(tables.get("model", {}), prior)
    calibration["roughness"] = tables["calibration"].get("roughness", ROUGHNESS[model["curve"]])
    if calibration["tails"] is None:
        calibration["tails"] = float("jumps" in model or "spikes" in model)
    for message in unused_keys(calibration | method):
        warn(message)
    check_size("starts", calibration["starts"], 1, 100)
    POSITIVE.check("learning_rate", calibration["learning_rate"])
    config = Config(model, calibration, method, quotes, prior, prior_date=prior_date)
    # Framing a token problem checks every other name and value before any file is read.
    token = Surface([0.5, 1.0], 1.0, 1.0, 0.2)
    framed(config.start(token), config.fit_settings(), (), is_padded=False)
    return config


def _load_prior(path: Path, quote_date: Any, underlying: str | None) -> SavedFit:
    """Of a batch, the underlying's latest fit up to the quotes' date."""
    if not is_batch(path):
        return load_fit(path)
    name = None if underlying == "all" else underlying
    return load_fit(path, latest_date(path, iso_date(quote_date), name) if quote_date else None, name)


def _model_table(given: dict[str, Any], prior: SteinStein | None) -> dict[str, Any]:
    """With every part named. Those that are not given are the prior's, or else the plain model's."""
    parts = {"kernel": "fractional", "curve": "drift"} if prior is None else part_names(prior)
    model = parts | {"curve": "drift" if parts["curve"] == "drift" else "free"} | given
    model = {key: value for key, value in model.items() if key not in ABSENT or value != ABSENT[key]}
    parameter_names(model)
    for name, value in model.items():
        times = {"values": "times", "speeds": "clock_times"}.get(name)
        if name.endswith("_rate") and name not in LIST_KEYS and isinstance(value, list):
            times = "jump_times"
        if times and times not in model:
            raise Refusal(f"{name} needs {times}")
    for name in LIST_KEYS:
        if name in model and not (
            isinstance(model[name], list) and all(isinstance(x, int | float) for x in model[name])
        ):
            raise Refusal(f"{name} must be a list of numbers, got {model[name]!r}")
    return model
