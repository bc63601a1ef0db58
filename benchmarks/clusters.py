"""Batches on Dask's workers and on a process pool, all on loopback."""

import contextlib
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import jaxstein as js
from benchmarks.commands import DAX
from benchmarks.common import CORES, Skipped, market, show

_PIPES: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@contextlib.contextmanager
def _cluster() -> Iterator[tuple[Any, Callable[[int], subprocess.Popen[bytes]]]]:
    """A client, and a function that starts a worker on one core."""
    from distributed import Client, LocalCluster

    if len(CORES) < 2:
        raise Skipped("it needs two cores")
    workers = []
    os.sched_setaffinity(0, CORES)
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):

        def start(core: int) -> subprocess.Popen[bytes]:
            flags = [
                "--host",
                "127.0.0.1",
                "--nthreads",
                "1",
                "--no-nanny",
                "--no-dashboard",
                "--dashboard-address",
                "127.0.0.1:0",
            ]
            command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, *flags]
            workers.append(subprocess.Popen(command, **_PIPES))
            os.sched_setaffinity(workers[-1].pid, [CORES[core]])
            return workers[-1]

        try:
            yield client, start
        finally:
            for worker in workers:
                worker.kill()
            os.sched_setaffinity(0, CORES[-1:])


def workers(out: Path) -> None:
    """The DAX batch with a journal, on one and on two workers of one core each, with their programs loaded."""
    quotes, rows = js.read_quotes(market(DAX)), []
    surfaces = [part.surface() for part in quotes.split()]
    with _cluster() as (client, start):
        for count in (1, 2):
            start(count - 1)
            client.wait_for_workers(count)
            js.calibrate_batch(
                None, surfaces[:450], executor=client, tolerance=1e6, journal=tempfile.mkdtemp()
            )
            began, own = time.perf_counter(), time.thread_time()
            with tempfile.TemporaryDirectory() as folder:
                outcomes = js.calibrate_batch(None, surfaces, executor=client, journal=folder)
            rows.append({
                "workers": count,
                "s": time.perf_counter() - began,
                "the caller's ms a surface": 1e3 * (time.thread_time() - own) / len(surfaces),
                "converged": sum(bool(outcome.fit.converged) for outcome in outcomes),
            })  # fmt: skip
    show(rows)
    could_feed = 1e3 * rows[0]["s"] / len(surfaces) / rows[1]["the caller's ms a surface"]
    print(
        f"two are {rows[0]['s'] / rows[1]['s']:.2f} times as fast; the caller could feed {could_feed:.0f} such workers"
    )


def upsets(out: Path) -> None:
    """The Bitcoin history, while the caller is killed, a worker is killed and one joins; and on a process pool."""
    path, config = market("btc_history_2026.csv.gz"), {"preset": "close"}
    quotes = js.read_quotes(path)
    found = {"one process": js.calibrate_quotes(quotes, config)}
    with _cluster() as (client, start), tempfile.TemporaryDirectory() as folder:
        first, _, journal = start(0), start(1), Path(folder, "fits.jsonl")
        command = [sys.executable, "-m", "jaxstein", "calibrate", path, "--preset", "close", "--out", folder]

        def run_until(count: int) -> subprocess.Popen[bytes]:
            caller = subprocess.Popen([*command, "--scheduler", client.scheduler.address], **_PIPES)
            while caller.poll() is None and not (
                journal.exists() and journal.read_text().count("\n") >= count
            ):
                time.sleep(0.05)
            print(f"{journal.read_text().count(chr(10))} fits are kept")
            return caller

        run_until(6).kill()
        caller = run_until(16)
        first.kill()
        start(0)
        print(f"the second run's status is {caller.wait()}")
        found["Dask"] = sorted(
            map(json.loads, journal.read_text().splitlines()), key=lambda fit: fit["quote_date"]
        )
        with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
            found["a process pool"] = js.calibrate_quotes(quotes, config, executor=pool)
    errors = {name: np.array([fit["rmse_bp"] for fit in fits]) for name, fits in found.items()}
    show(
        [
            {"on": name, "fits": len(own), "largest gap, bp": np.abs(own - errors["one process"]).max()}
            for name, own in errors.items()
        ]
    )
