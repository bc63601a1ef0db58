"""The command line: its commands and their flags."""

import contextlib
import gc
import sys
import warnings
from pathlib import Path
from typing import Any

import click
import jax
import pandas as pd

import jaxstein
from jaxstein.base.messages import Refusal
from jaxstein.cli.desk import export_command, risk_command
from jaxstein.cli.display import calibrate_and_print, say
from jaxstein.cli.flags import (
    PATH,
    column_options,
    column_settings,
    given,
    options_for,
    read_options,
    underlying_option,
)
from jaxstein.cli.price import price_command
from jaxstein.cli.statuses import NOT_CONVERGED, explained
from jaxstein.market.quotes import COLUMNS, Quotes
from jaxstein.market.read import read_quotes
from jaxstein.runtime.executors import dask_client
from jaxstein.runtime.gpu_kernel import form_on
from jaxstein.runtime.process import configure, keep_freed_memory
from jaxstein.store.outputs import to_csv
from jaxstein.workflows.config import LIST_KEYS, Config, load_config
from jaxstein.workflows.config_keys import KEYS, PART_KEYS
from jaxstein.workflows.device_check import compare
from jaxstein.workflows.presets import PRESETS
from jaxstein.workflows.reports import write_report

EXAMPLE = Path(jaxstein.__file__).parent / "market" / "synthetic_example.csv"

_CONFIG_TABLES = {"model": PART_KEYS} | KEYS
_config_option = click.option("--config", type=PATH, help="A TOML file of settings. Flags override it.")


def _read(paths: list[Path], config: Config, flags: dict[str, Any]) -> Quotes:
    columns = column_settings(flags, config.quotes)
    quotes = read_quotes(paths, **config.quotes | given(**flags) | columns)
    surfaces = f" in {len(quotes.surfaces)} surfaces" if len(quotes.surfaces) > 1 else ""
    dropped = ", ".join(f"{count} {reason}" for reason, count in quotes.drop_counts.items())
    say(f"kept {len(quotes.table)} quotes{surfaces}; dropped {dropped or 'none'}")
    return quotes


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(jaxstein.__version__)
def cli() -> None:
    """Price and calibrate the Volterra (rough) Stein-Stein volatility model."""


@cli.command("calibrate")
@click.argument("files", metavar="[QUOTES]...", nargs=-1, type=PATH)
@_config_option
@click.option("--out", type=PATH, help="A folder for the fit and its report, or for a batch's results.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object per surface.")
@click.option(
    "--preset",
    type=click.Choice(PRESETS),
    help="close: the flags that fit best. joint: those for --vix-options. Others override it.",
)
@options_for(PART_KEYS)
@click.option(
    "--fix", metavar="NAME[=VALUE]", multiple=True, help="Keep a parameter at its start, or at VALUE."
)
@options_for(KEYS["calibration"] | KEYS["method"])
@read_options()
@column_options
@click.option("--float32", is_flag=True, help="Round to single precision, as JAX does without x64.")
@click.option(
    "--memory",
    type=click.FloatRange(1),
    help="MiB of working memory per device.  [default: most of an accelerator's, or 1024]",
)
@click.option(
    "--cpu-devices",
    type=click.IntRange(1, 1024),
    default=1,
    help="Split the CPU into this many devices. Rarely needed.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Fit on the workers of a running Dask cluster.")
@click.option("--local-devices", metavar="0,1", help="Use only these of the host's GPUs, by number.")
def calibrate_command(
    files: tuple[Path, ...],
    config: Path | None,
    out: Path | None,
    as_json: bool,
    preset: str | None,
    fix: tuple[str, ...],
    float32: bool,
    memory: float | None,
    cpu_devices: int,
    scheduler: str | None,
    local_devices: str | None,
    **flags: Any,
) -> int:
    """Fit the model to option quotes, or with no file to a synthetic example.

    Several dates or files make a batch, which resumes and grows if it is run again with the same --out.
    """
    if scheduler and (local_devices or cpu_devices > 1):
        raise Refusal("with --scheduler the workers fit, so --local-devices and --cpu-devices do not apply")
    with dask_client(scheduler) if scheduler else contextlib.nullcontext() as executor:
        configure(float32, cpu_devices, local_devices)
        overrides = {
            table: given(**{key: flags.pop(key) for key in keys if key in flags})
            for table, keys in _CONFIG_TABLES.items()
        }
        overrides["quotes"] = given(underlying=flags["underlying"])
        if fix:
            overrides["calibration"]["fixed"] = [text.partition("=")[0].strip() for text in fix]
            overrides["model"] |= dict(_fixed_value(text) for text in fix if "=" in text)
        settings = load_config(config, overrides, preset, out, flags["quote_date"])
        if not files:
            say("no file given: using the built-in example, whose quotes are synthetic")
        quotes = _read(list(files) or [EXAMPLE], settings, flags)
        # The files of targets write their dates and numbers as the quotes do, and no input may be overwritten.
        settings.quotes.update(
            given(**{name: flags[name] for name in ("date_order", "decimal", "dividends")})
        )
        converged = calibrate_and_print(quotes, settings, out, as_json, memory and memory * 2**20, executor)
    return 0 if converged and not quotes.skipped else NOT_CONVERGED


def _fixed_value(text: str) -> tuple[str, float | list[float]]:
    name, _, value = text.partition("=")
    name = name.strip().rpartition(".")[2]
    try:
        numbers = [float(number) for number in value.split(",")]
    except ValueError:
        raise Refusal(f"--fix {text}: the value must be a number, or numbers between commas") from None
    return name, numbers if len(numbers) > 1 or name in LIST_KEYS else numbers[0]


@cli.command("quotes")
@click.argument("files", metavar="QUOTES...", nargs=-1, required=True, type=PATH)
@_config_option
@read_options()
@column_options
def quotes_command(files: tuple[Path, ...], config: Path | None, **flags: Any) -> int:
    """Print the cleaned quotes as CSV, which `calibrate` reads back."""
    configure()
    quotes = _read(list(files), load_config(config), flags)
    columns = [*COLUMNS, "weight"] if quotes.table.weight.notna().any() else COLUMNS
    table = quotes.table[columns]
    if quotes.surfaces.underlying.nunique() > 1:
        table = table.assign(underlying=quotes.table.surface.map(quotes.surfaces.underlying))
    click.echo(to_csv(table), nl=False)
    return NOT_CONVERGED if quotes.skipped else 0


cli.add_command(price_command)
cli.add_command(risk_command)
cli.add_command(export_command)


@cli.command("report")
@click.argument("batch", type=PATH)
@click.option("--quote-date", help="YYYY-MM-DD: the full report on that date, instead of the batch's.")
@underlying_option
@click.option("--out", type=PATH, help="A folder.  [default: BATCH, or BATCH/DATE]")
def report_command(batch: Path, quote_date: str | None, underlying: str | None, out: Path | None) -> int:
    """Write a report from a batch's folder, without fitting."""
    configure()
    say(f"wrote {write_report(batch, quote_date, out, underlying)}")
    return 0


@cli.command("check-device")
@click.option("--surfaces", type=click.IntRange(1), help="How many to time.  [default: 1024, or 16 on a CPU]")
@click.option("--float32", is_flag=True, help="Round to single precision, as JAX does without x64.")
def check_device_command(surfaces: int | None, float32: bool) -> int:
    """Check an accelerator's results against the CPU's, and time both. It compiles for a minute or more."""
    configure(float32)
    device, cpu = jax.local_devices()[0], jax.local_devices(backend="cpu")[-1]
    if device.platform == "cpu":
        say("warning: JAX sees no accelerator, so this only times the CPU")
    found = compare(device, cpu, surfaces or (16 if device.platform == "cpu" else 1024))
    # Only now has a GPU's kernel passed or failed its own checks.
    for name, each in ({device.platform.upper(): device} | {"CPU": cpu}).items():
        say(f"the {name} runs {form_on(each)}")
    rows = [
        (work, f"{gap:.1e}", "yes" if gap <= tolerance else "NO", 1e3 * seconds, 1e3 * on_cpu)
        for work, gap, tolerance, seconds, on_cpu in found
    ]
    columns = ["8 x 8 quotes", "largest gap", "agrees", f"ms a surface on {device.device_kind}", "on the CPU"]
    click.echo(pd.DataFrame(rows, columns=columns).to_string(index=False, float_format="{:.3g}".format))
    return 0 if all(row[2] == "yes" for row in rows) else NOT_CONVERGED


def run(args: list[str] | None = None) -> int:
    """The exit status of a command."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")  # type: ignore[assignment]
            return cli.main(args, prog_name="jaxstein", standalone_mode=False) or 0
    except Exception as error:
        message, status = explained(error)
    say(message)
    return status


def main() -> None:
    # Tracing makes millions of small objects, and collecting after every few hundred costs seconds.
    gc.freeze()
    gc.set_threshold(100_000)
    keep_freed_memory()
    status = run()
    gc.freeze()
    sys.exit(status)
