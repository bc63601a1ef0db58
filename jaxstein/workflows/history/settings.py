"""The settings that a history stores: all that a fit depends on but its quotes, under a config's keys where it has them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxstein.base.arrays import precision
from jaxstein.base.messages import Refusal
from jaxstein.base.settings import declared
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.targets.target import MARKET_TARGETS
from jaxstein.model.catalogue import ABSENT, CHOICES
from jaxstein.store.formats import Record
from jaxstein.store.identity import as_json
from jaxstein.workflows.config_keys import KEYS, method_table

_PLAIN = [name for name, each in declared(FitSettings).items() if each.kind]
# A history knows only whether these were given, so each run must give them again.
FILES = "prior", *MARKET_TARGETS
# A longer value is left out of a message.
_SHOWN = 60


def described(start: Any, settings: FitSettings, **others: Any) -> Record:
    """`start` is a config's [model] table, a model, or a function."""
    found = {name: getattr(settings, name) for name in (*_PLAIN, "prior")} | {"bounds": settings.bounds or {}}
    found["prior_weight"] = None if settings.prior is None else settings.prior_weight
    fixed = [settings.fixed] if isinstance(settings.fixed, str) else settings.fixed
    values = {name: x for name, x in fixed.items() if x is not None} if isinstance(fixed, Mapping) else {}
    found |= {"fixed": sorted(set(fixed)), "fixed values": values, "precision": str(precision().dtype)}
    if isinstance(start, Mapping):
        found |= {key: start.get(key, ABSENT.get(key)) for key in CHOICES}
        start = {key: value for key, value in start.items() if key not in CHOICES}
    table = method_table(*settings.pricer)
    found |= (table or {}) | {"own pricer": None if table else settings.pricer}
    return as_json(found | {"start": "a function" if callable(start) else start} | others)


def check_same(folder: Path, stored: Record, given: Record) -> None:
    for key in filter(stored.__contains__, given):
        then, now = (sorted(each[key]) if key == "fixed" else as_json(each[key]) for each in (stored, given))
        if then != now:
            how = f"is {then!r} there, and {now!r} here" if len(f"{then}{now}") < _SHOWN else "differs"
            raise Refusal(
                f"{folder} holds a batch with other settings: {key} {how}. Choose another folder, or remove it"
            )


def as_options(stored: Record, has_prior: bool) -> dict[str, Any]:
    """Those keywords of `calibrate` that are plain data."""
    found = {name: stored[name] for name in _PLAIN if stored.get(name) is not None}
    if "bounds" in found:
        found["bounds"] = {
            name: [float(end) if isinstance(end, str) else end for end in pair]
            for name, pair in found["bounds"].items()
        }
    return {name: value for name, value in found.items() if has_prior or name != "prior_weight"}


def as_tables(stored: Record, has_prior: bool) -> dict[str, dict[str, Any]]:
    """As a config has them."""
    tables = {
        section: {key: stored[key] for key in keys if key in stored and key not in (*FILES, *_PLAIN)}
        for section, keys in KEYS.items()
    }
    tables["calibration"] |= as_options(stored, has_prior)
    if tables["calibration"].get("optimizer") not in (None, *KEYS["calibration"]["optimizer"].kind):
        del tables["calibration"]["optimizer"]
    start = stored["start"] if isinstance(stored.get("start"), dict) else {}
    return tables | {"model": {key: stored[key] for key in CHOICES if key in stored} | start}
