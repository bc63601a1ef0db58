"""Batches on workers, which all stay on loopback."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster, Status

import jaxstein as js
from jaxstein.runtime import executors
from tests.helpers import CRUDE, INDEX
from tests.workflows.histories import FLAGS, day, ending, errors, launch, lines, write


@pytest.fixture(scope="module")
def surfaces():
    return [js.read_quotes(day(number)).surface() for number in range(1, 7)]


@pytest.fixture
def cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **settings,
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def rmse(outcomes):
    return [float(outcome.fit.rmse) for outcome in outcomes]


def doubled(_, items):
    return [(2 * item, jax.config.jax_enable_x64) for item in items], 1e-3


def test_chunks_grow_but_few_wait_and_the_callers_precision_holds():
    taken, ahead = [], []

    def items():
        for item in range(3000):
            taken.append(item)
            yield item

    with ThreadPoolExecutor(2) as pool, jax.enable_x64(False):
        results = []
        for result in executors.in_chunks(pool, doubled, None, items(), 3000):
            results.append(result)
            ahead.append(len(taken) - len(results))
    assert sorted(results) == [(2 * item, False) for item in range(3000)]
    assert ahead[0] < 8 and 100 < max(ahead) < 2500


def test_what_cannot_work_is_refused(surfaces, command, monkeypatch):
    with pytest.raises(ValueError, match="executor must be"):
        js.calibrate_batch(None, surfaces, executor=4)
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="devices cannot be given"):
        js.calibrate_batch(None, surfaces, executor=pool, devices=jax.devices())
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, err = command("calibrate", "--scheduler", "tcp://127.0.0.1:1")
    assert status == 2 and "jaxstein[dask]" in err


@pytest.mark.slow
def test_a_process_pool_fits_a_users_own_class_and_a_rerun_finishes_after_a_kill(surfaces, tmp_path):
    class Rising(js.Curve):
        level: float = js.parameter(0.0)
        power: int = js.static(default=1)

        def __call__(self, t, kernel):
            return self.level + 0.1 * t**self.power

        def negated(self):
            return self.replace(level=self.level)

    start, settings = INDEX.replace(curve=Rising(0.2)), CRUDE | {"starts": 1, "max_iterations": 5}
    expected = js.calibrate_batch(start, surfaces, **settings)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        worker, fitted = pool.submit(os.getpid).result(), []

        def kill(outcome):
            fitted.append(outcome)
            if len(fitted) == 1:
                os.kill(worker, signal.SIGKILL)

        with pytest.raises(RuntimeError, match="workers were lost"):
            js.calibrate_batch(start, surfaces, executor=pool, journal=tmp_path, on_result=kill, **settings)
    assert (
        0 < len(lines(tmp_path)) == len(fitted) < len(surfaces) and type(fitted[0].fit.model.curve) is Rising
    )
    with ThreadPoolExecutor(2) as pool:
        found = js.calibrate_batch(start, surfaces, executor=pool, journal=tmp_path, **settings)
    assert rmse(found) == pytest.approx(rmse(expected), rel=1e-6)
    np.testing.assert_allclose(jax.tree.leaves(found[0].fit), jax.tree.leaves(expected[0].fit), rtol=1e-5)


@pytest.mark.slow
def test_dask_survives_a_killed_caller_a_killed_worker_and_takes_a_late_one(cluster, command, tmp_path):
    quotes, journal = write(tmp_path / "quotes.csv", *range(1, 61)), tmp_path / "out/fits.jsonl"
    expected = errors(command("calibrate", quotes, *FLAGS)[1])
    arguments = [quotes, "--out", tmp_path / "out", "--scheduler", cluster.scheduler.address]

    def run_until_more_than(count):
        process = launch(arguments)
        while not (journal.exists() and len(lines(journal.parent)) > count) and process.poll() is None:
            time.sleep(0.01)
        return process

    caller = run_until_more_than(0)
    caller.kill()
    ending(caller)
    workers, kept = cluster.run(os.getpid), lines(journal.parent)[:-1]
    caller = run_until_more_than(len(kept) + 1)
    os.kill(next(iter(workers.values())), signal.SIGKILL)
    assert len(lines(journal.parent)) < 60
    cluster.cluster.scale(3)
    status, out, err = ending(caller)
    assert status == 0 and errors(out) == pytest.approx(expected, rel=1e-6), err
    assert len(lines(journal.parent)) == 60 and set(kept) <= set(lines(journal.parent))

    cluster.wait_for_workers(3)
    cluster.run(lambda: setattr(__import__("jaxstein"), "__version__", "0.0.1"))
    with pytest.raises(ValueError, match=r"the worker on .*, process \d+ has jaxstein 0\.0\.1"):
        js.calibrate_quotes(js.read_quotes(quotes), executor=cluster)


def set_paused(dask_worker, paused):
    dask_worker.memory_manager.memory_pause_fraction = 1e-9 if paused else 0.99
    dask_worker.status = Status.paused if paused else Status.running


@pytest.mark.slow
def test_a_batch_says_when_its_workers_are_paused_and_goes_on_when_they_are_not(cluster, monkeypatch):
    said = []
    monkeypatch.setattr(executors, "_IDLE_SECONDS", 0.1)
    monkeypatch.setattr(
        executors, "warn", lambda message: said.append(message) or cluster.run(set_paused, paused=False)
    )
    results = executors.in_chunks(cluster, doubled, None, iter(range(300)), 300)
    first = next(results)
    cluster.run(set_paused, paused=True)
    assert len([first, *results]) == 300 and len(said) == 1 and "--memory-limit" in said[0]


@pytest.mark.slow
def test_a_lost_scheduler_takes_one_line(tmp_path):
    quotes, address = write(tmp_path / "quotes.csv", 1, 2), tmp_path / "scheduler.json"
    flags = (
        "--host",
        "127.0.0.1",
        "--port",
        "0",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        address,
    )
    with subprocess.Popen([sys.executable, "-m", "distributed.cli.dask_scheduler", *flags]) as scheduler:
        try:
            while not (address.exists() and address.read_text().endswith("}")):
                time.sleep(0.05)
            caller = launch([quotes, "--scheduler", json.loads(address.read_text())["address"]])
            while "no worker" not in caller.stderr.readline():
                assert caller.poll() is None
        finally:
            scheduler.kill()
    status, _, err = ending(caller)
    assert status == 4 and len(err.strip().splitlines()) == 1 and "were lost" in err, err
