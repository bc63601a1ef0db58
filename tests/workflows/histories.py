"""Small histories, and a method that is quick to compile."""

import json
import subprocess
import sys

import pandas as pd

from tests.helpers import ROOT

STORED = ROOT / "tests/released/format_1"
FLAGS = ["--config", str(STORED / "batch.toml"), "--memory", "1", "--json"]
_FIRST = pd.read_csv(STORED / "history.csv").query("quote_date == '2025-01-13'")


def day(number, scale=None):
    """Quotes for that many days into 2025."""
    date = pd.Timestamp("2024-12-31") + pd.Timedelta(days=number)
    return _FIRST.assign(
        quote_date=date.date(), implied_vol=_FIRST.implied_vol * (scale or 1 + number % 30 / 100)
    )


def write(path, *days):
    pd.concat(day(each) if isinstance(each, int) else each for each in days).to_csv(path, index=False)
    return path


def lines(folder):
    return (folder / "fits.jsonl").read_text().splitlines()


def errors(text):
    return {record["quote_date"]: record["rmse_bp"] for record in map(json.loads, text.splitlines())}


def launch(arguments):
    """A process of `jaxstein calibrate`."""
    command = [sys.executable, "-m", "jaxstein", "calibrate", *map(str, arguments), *FLAGS]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, cwd=ROOT)


def ending(process, timeout=300):
    """Its status, output and errors."""
    try:
        streams = process.communicate(timeout=timeout)
        return process.returncode, *streams
    finally:
        process.kill()
