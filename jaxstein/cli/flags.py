"""Flags that several commands share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jaxstein.base.messages import Refusal
from jaxstein.base.settings import Setting, declared
from jaxstein.market.settings import ReadSettings

PATH = click.Path(path_type=Path)
_LISTS = "--strike", "--maturity", "--expiry", "--spot-shifts", "--vol-shifts", "--days"

as_of_option = click.option("--as-of", metavar="DATE", help="Rolls the fit to this later date.")
underlying_option = click.option("--underlying", help="Which one's fit, if a batch has several.")
style_option = click.option(
    "--style", type=click.Choice(["european", "american"], case_sensitive=False), help="[default: european]"
)
dividends_option = click.option("--dividends", metavar="FILE", help="Cash dividends, in place of the fit's.")


class NumberLists(click.Command):
    """Takes `--strike 90 100` and `--strike 90,100` as `--strike 90 --strike 100`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        flag = None
        for arg in args:
            if flag and re.fullmatch(r"[-+]?[\d.][-+\d.,eE]*", arg):
                spread = spread[:-1] if spread[-1] == flag else spread
                spread += [word for number in arg.split(",") if number for word in (flag, number)]
            else:
                flag = arg if arg in _LISTS else None
                spread.append(arg)
        return super().parse_args(ctx, spread)


def options_for(settings: dict[str, Setting], *names: str) -> Callable[[Any], Any]:
    """The flags of these settings, or of those named. One that is left out gives None."""

    def decorate(command: Any) -> Any:
        for name in reversed(names or [name for name, each in settings.items() if each.help is not None]):
            default, kind, text, _, metavar, _ = settings[name]
            if default and "[default" not in str(text):
                text = f"{text}  [default: {default if isinstance(default, str) else format(default, 'g')}]".lstrip()
            kind = click.Choice(kind) if isinstance(kind, tuple) else kind
            flag = "--" + name.replace("_", "-")
            command = click.option(
                flag, type=kind, is_flag=kind is bool, default=None, metavar=metavar, help=text
            )(command)
        return command

    return decorate


def read_options(*names: str) -> Callable[[Any], Any]:
    return options_for(declared(ReadSettings), *names)


def column_options(command: Any) -> Any:
    command = click.option(
        "--ignore-column", metavar="HEADER", multiple=True, help="Reads the file as if it had no such column."
    )(command)
    return click.option(
        "--column", metavar="MEANING=HEADER", multiple=True, help="Names a column, as in strike=Basispreis."
    )(command)


def column_settings(flags: dict[str, Any], config: dict[str, Any]) -> dict[str, Any]:
    """Takes those two flags out of `flags`. They add to the config's."""
    pairs = [text.split("=", 1) for text in flags.pop("column")]
    if any(len(pair) != 2 for pair in pairs):
        raise Refusal("--column takes MEANING=HEADER, as in --column strike=Basispreis")
    ignored = [*config.get("ignore_columns", []), *flags.pop("ignore_column")]
    return {"columns": config.get("columns", {}) | dict(pairs), "ignore_columns": ignored}


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}
