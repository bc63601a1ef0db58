"""Several processes on loopback."""

import json
import signal
import socket
import subprocess
import sys
import time

import pytest

from tests.helpers import ROOT
from tests.workflows.histories import FLAGS, endings, errors, free_address, launch, lines, write


@pytest.mark.slow
def test_two_processes_without_a_shared_disk_give_the_fits_of_one(command, tmp_path):
    quotes = write(tmp_path / "quotes.csv", 1, 2, 3, 4, 5)
    first, second = endings(
        launch([quotes, "--out", tmp_path / "a"], [quotes, "--out", tmp_path / "b", "--cpu-devices", 2])
    )
    assert (first[0], second[0], second[1]) == (0, 0, "")
    assert errors(first[1]) == pytest.approx(errors(command("calibrate", quotes, *FLAGS)[1]), rel=1e-6)
    assert (
        len(lines(tmp_path / "a")) == 5 and len((tmp_path / "b/fits-1.jsonl").read_text().splitlines()) == 2
    )


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (["other.csv"], "different quotes"),
        pytest.param(["quotes.csv", "--starts=1"], "different settings", marks=pytest.mark.slow),
        pytest.param(["absent.csv"], "absent.csv: no such file", marks=pytest.mark.slow),
    ],
    ids=["quotes", "settings", "file"],
)
def test_all_refuse_and_name_the_cause(tmp_path, other, words):
    quotes, _ = write(tmp_path / "quotes.csv", 1, 2), write(tmp_path / "other.csv", 1, 3)
    for status, out, err in endings(launch([quotes], [tmp_path / other[0], *other[1:]]), timeout=60):
        assert (status, out) == (2, "") and words in err.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize(("victim", "how"), [(0, signal.SIGTERM), (1, signal.SIGKILL)], ids=["term", "kill"])
def test_when_one_is_killed_the_other_stops_and_a_rerun_finishes(command, tmp_path, victim, how):
    arguments = [write(tmp_path / "quotes.csv", *range(1, 61)), "--out", tmp_path / "out"]
    processes, journal = launch(arguments, arguments), tmp_path / "out/fits.jsonl"
    while not (journal.exists() and journal.stat().st_size) and processes[0].poll() is None:
        time.sleep(0.01)
    processes[victim].send_signal(how)
    ended = endings(processes, timeout=60)
    assert (
        ended[victim][0] == -how
        and ended[1 - victim][0] == 4
        and f"process {victim} was lost" in ended[1 - victim][2]
    )
    kept = journal.read_text().split("\n")[:-1]
    status, out, _ = command("calibrate", *arguments, *FLAGS)
    assert status == 0 and len(errors(out)) == len(lines(tmp_path / "out")) == 60
    assert 0 < len(kept) < 30 and set(kept) <= set(lines(tmp_path / "out"))


LIBRARY = """
import json, sys, time
import jax
address, index = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 1 + index)
jax.distributed.initialize(address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate")
import jaxstein as js
from tests.helpers import CRUDE
from tests.workflows.histories import day
surfaces = [js.read_quotes(day(number)).surface() for number in (1, 2, 3, 4)]
outcomes = js.calibrate_batch(None, surfaces, on_result=lambda _: time.sleep(20 * index), **CRUDE)
try:
    js.calibrate_batch(None, surfaces[index:], **CRUDE)
except ValueError as error:
    print(json.dumps([str(error), *(float(outcome.fit.rmse) for outcome in outcomes)]))
"""


@pytest.mark.slow
def test_the_library_waits_for_a_slow_process_with_other_devices():
    address, pipes = (
        free_address(),
        {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": ROOT},
    )
    first, second = endings(
        [subprocess.Popen([sys.executable, "-c", LIBRARY, address, str(i)], **pipes) for i in range(2)]
    )
    assert first[:2] == second[:2] and first[0] == 0, first[2] + second[2]
    message, *rmse = json.loads(first[1])
    assert "different quotes" in message and len(set(rmse)) == 4


@pytest.mark.slow
def test_one_that_never_joins_and_a_port_in_use_are_bad_input(command, monkeypatch):
    monkeypatch.setattr("jaxstein.runtime.cluster.coordinator._JOINING", 1)
    address = free_address()
    status, _, err = command("calibrate", "--coordinator", address, "--processes", 2, "--process-id", 0)
    assert status == 2 and "not all 2 processes joined" in err
    with socket.create_server(("127.0.0.1", int(address.partition(":")[2]))):
        status, _, err = command("calibrate", "--coordinator", address, "--processes", 2, "--process-id", 0)
    assert status == 2 and "in use" in err
