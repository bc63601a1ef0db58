"""Processes that each connect to process 0, which passes their messages on.

`jax.distributed` would abort them all when one dies, without the cause or a chance to save.
"""

import contextlib
import json
import queue
import socket
import threading
import time
from typing import Any

from jaxstein.base.messages import Refusal
from jaxstein.runtime.peers import PeerError, Peers

# Seconds: for all to start, between signs of life, and without one before a process counts as lost.
_STARTING, _HEARTBEAT, _SILENCE = 300.0, 2.0, 60.0


class _Link:
    """One connection, which carries a JSON list per line."""

    def __init__(self, connection: socket.socket) -> None:
        connection.settimeout(_SILENCE)
        self.connection, self.lines, self._lock = connection, connection.makefile("rb"), threading.Lock()
        self.values: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def send(self, *message: Any) -> None:
        # A broken connection shows where it is read.
        with self._lock, contextlib.suppress(OSError):
            self.connection.sendall(json.dumps(message).encode() + b"\n")


class Star(Peers):
    def __init__(self, address: str, count: int, index: int) -> None:
        """Returns once this process is connected; process 0, once all are."""
        host, _, port = address.rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise Refusal(f"the coordinator must be HOST:PORT, with a port from 1 to 65535, got {address!r}")
        self.index, self.count = index, count
        self._links: dict[int, _Link] = {}
        self._failure: PeerError | None = None
        self._closed = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()
        try:
            with self.together():
                (self._connect if index else self._accept)(
                    (host.strip("[]"), int(port)), time.monotonic() + _STARTING
                )
        except OSError as error:
            raise Refusal(f"the coordinator {address}: {error.strerror or error}") from None

    def _accept(self, address: tuple[str, int], deadline: float) -> None:
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        with socket.create_server(address, family=family, backlog=self.count) as server:
            while missing := set(range(1, self.count)) - self._links.keys():
                server.settimeout(max(deadline - time.monotonic(), 0.01))
                try:
                    link = _Link(server.accept()[0])
                except TimeoutError:
                    raise Refusal(f"process {min(missing)} did not join within {_STARTING:.0f} s") from None
                try:
                    _, index, count = json.loads(link.lines.readline(100))
                except (OSError, ValueError, TypeError):
                    link.connection.close()  # not one of ours
                    continue
                if count != self.count or index not in missing:
                    self._links[-1] = link
                    raise Refusal(
                        f"process {index} of {count} joined, but {sorted(missing)} of {self.count} are awaited"
                    )
                self._listen(index, link)

    def _connect(self, address: tuple[str, int], deadline: float) -> None:
        while True:
            try:
                link = _Link(socket.create_connection(address, _SILENCE))
                break
            except (ConnectionError, TimeoutError):
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.2)
        link.send("hello", self.index, self.count)
        self._listen(0, link)

    def _listen(self, index: int, link: _Link) -> None:
        def read() -> None:
            failure = f"process {index} was lost; finished fits are kept, so run the batch again", False
            with contextlib.suppress(OSError, ValueError):
                for line in link.lines:
                    kind, *contents = json.loads(line)
                    if kind == "value":
                        link.values.put(contents[0])
                    elif kind == "failed":
                        failure = tuple(contents)
                        break
                    elif kind == "done":
                        return
            self._failure = self._failure or PeerError(*failure)
            self._tell("failed", *failure)

        self._links[index] = link
        threading.Thread(target=read, daemon=True).start()

    def _beat(self) -> None:
        while not self._closed.wait(_HEARTBEAT):
            self._tell("alive")

    def _tell(self, *message: Any) -> None:
        for link in list(self._links.values()):
            link.send(*message)

    def _received(self, index: int) -> Any:
        while True:
            try:
                return self._links[index].values.get(timeout=0.1)
            except queue.Empty:
                self.check()

    def exchange(self, value: Any) -> list[Any]:
        if self.index:
            self._tell("value", value)
            return self._received(0)
        values = [value, *map(self._received, range(1, self.count))]
        self._tell("value", values)
        return values

    def check(self) -> None:
        if self._failure:
            # Process 0 tells those that joined after it heard.
            self._tell("failed", str(self._failure), self._failure.refused)
            raise self._failure

    def report(self, message: str, refused: bool) -> None:
        self._tell("failed", f"process {self.index} stopped: {message}", refused)

    def close(self) -> None:
        self._closed.set()
        self._tell("done")
        for link in self._links.values():
            with contextlib.suppress(OSError):
                link.connection.shutdown(socket.SHUT_WR)
