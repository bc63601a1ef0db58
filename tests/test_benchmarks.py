"""The benchmarks are too slow to run here, but they must load, and be those that the manual names."""

import re

from benchmarks.__main__ import BENCHMARKS
from tests.helpers import ROOT


def test_the_manual_names_every_benchmark_and_no_other():
    page = (ROOT / "docs/performance.md").read_text()
    assert {name for name in BENCHMARKS if f"`{name}`" not in page} == set()
    assert set(re.findall(r"From `(\w+)`", page)) <= set(BENCHMARKS)
