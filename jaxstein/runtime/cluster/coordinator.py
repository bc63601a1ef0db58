"""The peers of `--coordinator`: those of `jax.distributed`, reached through a child process.

JAX aborts a process whose peer is late or lost, with no cause and no chance to save. So only a child joins, and
its end becomes an error here. The child also tells the others at once if its parent is killed. The two talk over
pipes, a JSON list to a line, and the port carries only JAX's own protocol and JSON.
"""

import contextlib
import ipaddress
import json
import os
import queue
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import IO, Any

import jax

from jaxstein.base.messages import Refusal
from jaxstein.runtime.cluster.peers import JaxPeers, PeerError, Peers

# Seconds: for all to join, without a sign of life before a process counts as lost, and for a last word to spread.
_JOINING, _SILENCE, _PARTING = 300, 60, 10
_POLLING = 0.05
_RERUN = "finished fits are kept, so run the batch again"


class CoordinatedPeers(Peers):
    def __init__(self, address: str, count: int, index: int) -> None:
        """Returns once all processes have joined."""
        self.index, self.count = index, count
        arguments = json.dumps([address, _address_to_bind(address, index == 0), count, index, _JOINING])
        self._failure: PeerError | None = None
        self._has_reported = False
        # The same jaxstein, even if it is not installed.
        code = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[3])!r}); import {__name__} as c; c.serve()"
        with tempfile.TemporaryFile("w+", errors="replace") as log:
            pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log, "text": True}
            self._child = subprocess.Popen([sys.executable, "-c", code, arguments], **pipes)
            assert self._child.stdout is not None
            self._messages = _lines_of(self._child.stdout)
            if self._messages.get()[0] != "joined":
                log.seek(0)
                cause = next((line for line in log if "Error" in line or line.startswith("F")), "").strip()
                raise Refusal(
                    f"not all {count} processes joined {address} within {_JOINING} s. {cause[-300:]}"
                )

    def exchange(self, value: Any) -> list[Any]:
        self.check()
        self._send("exchange", value)
        return self._receive()

    def check(self) -> None:
        if self._failure or not self._messages.empty():
            self._receive()

    def report(self, message: str, refused: bool) -> None:
        self._has_reported = True
        self._send("failed", message, refused)

    def close(self) -> None:
        self._send("done")
        # Process 0 holds the store, and a failure must reach it.
        if self.index == 0 or self._has_reported or self._failure:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._child.wait(_PARTING)
            self._child.kill()

    def _send(self, *message: Any) -> None:
        assert self._child.stdin is not None
        # A broken pipe shows where it is read.
        with contextlib.suppress(OSError):
            _write(self._child.stdin, message)

    def _receive(self) -> Any:
        if self._failure is None:
            kind, *contents = self._messages.get()
            if kind == "values":
                return contents[0]
            self._failure = PeerError(*contents or (f"another process was lost; {_RERUN}", False))
        raise self._failure


def _address_to_bind(address: str, is_coordinator: bool) -> str:
    """A host's name gets every interface, because on that host itself it may stand for loopback."""
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise Refusal(f"the coordinator must be HOST:PORT, with a port from 1 to 65535, got {address!r}")
    try:
        own = ipaddress.ip_address("127.0.0.1" if host == "localhost" else host.strip("[]"))
    except ValueError:
        own = None
    if is_coordinator:
        family = socket.AF_INET6 if own and own.version == 6 else socket.AF_INET
        try:
            socket.create_server((str(own or ""), int(port)), family=family).close()
        except OSError as error:
            raise Refusal(f"the coordinator {address}: {error.strerror or error}") from None
    return address if own else f"[::]:{port}"


def _lines_of(stream: IO[str]) -> "queue.SimpleQueue[list[Any]]":
    """Its messages as they come, and then ["ended"]."""
    messages: queue.SimpleQueue[list[Any]] = queue.SimpleQueue()

    def read() -> None:
        with contextlib.suppress(ValueError):  # A kill may cut the last line short.
            for line in stream:
                messages.put(json.loads(line))
        messages.put(["ended"])

    threading.Thread(target=read, daemon=True).start()
    return messages


def _write(stream: IO[str], message: tuple[Any, ...]) -> None:
    stream.write(json.dumps(message) + "\n")
    stream.flush()


class _Link(JaxPeers):
    """In the child. While it waits for the others, it also watches its parent."""

    def __init__(self, from_parent: "queue.SimpleQueue[list[Any]]") -> None:
        super().__init__()
        self.from_parent = from_parent

    def check(self) -> None:
        super().check()
        if not self.from_parent.empty():
            raise _ParentSpoke


class _ParentSpoke(Exception):
    pass


def serve() -> None:
    """The child's whole life."""
    address, bound, count, index, joining = json.loads(sys.argv[1])
    # It ends when its parent does, and must outlive it for a moment.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    to_parent, from_parent = os.fdopen(os.dup(1), "w"), _lines_of(sys.stdin)
    os.dup2(2, 1)
    has_joined = threading.Event()
    threading.Thread(target=_leave_if_orphaned, args=(from_parent, has_joined), daemon=True).start()
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        address,
        count,
        index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=bound,
        initialization_timeout=joining,
        heartbeat_timeout_seconds=_SILENCE,
        shutdown_timeout_seconds=_JOINING,
    )
    has_joined.set()
    with contextlib.suppress(OSError):
        _relay(_Link(from_parent), to_parent)
    jax.distributed.shutdown()


def _leave_if_orphaned(from_parent: "queue.SimpleQueue[list[Any]]", has_joined: threading.Event) -> None:
    """So that a process that is stopped while it waits for the others frees the port."""
    while not has_joined.wait(_POLLING):
        if not from_parent.empty() and not has_joined.is_set():
            os._exit(1)


def _relay(link: _Link, to_parent: IO[str]) -> None:
    with contextlib.suppress(OSError):
        _write(to_parent, ("joined",))
    while True:
        try:
            with contextlib.suppress(queue.Empty):
                kind, *contents = link.from_parent.get(timeout=_POLLING)
                if kind != "exchange":
                    if kind != "done":
                        link.report(*contents or (f"process {link.index} was lost; {_RERUN}", False))
                    return
                values = link.exchange(*contents)
                with contextlib.suppress(OSError):
                    _write(to_parent, ("values", values))
            link.check()
        except _ParentSpoke:
            continue
        except PeerError as error:
            _write(to_parent, ("failed", str(error), error.refused))
            return
