"""A TCP relay that delays what it forwards, for kernels without netem.

Bytes wait in a pipe and are moved with splice, so they are never copied. The delay does not
limit the bandwidth, up to a pipe's worth in flight.
"""

import fcntl
import os
import select
import socket
import time
from collections import deque
from contextlib import suppress
from typing import NoReturn

PIPE_BYTES = 16 << 20
UNPRIVILEGED_PIPE_BYTES = 1 << 20


def _splice(source: int, sink: int, count: int) -> int:
    # By name, because the stubs of Debian 12's mypy lack both.
    splice, non_blocking = getattr(os, "splice"), getattr(os, "SPLICE_F_NONBLOCK")
    return int(splice(source, sink, count, flags=non_blocking))


class Lane:
    """One direction of one connection."""

    def __init__(self, source: socket.socket, sink: socket.socket, delay: float) -> None:
        self.source, self.sink = source, sink
        self._delay = delay
        self._pipe_out, self._pipe_in = os.pipe()
        try:
            fcntl.fcntl(self._pipe_in, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
        except PermissionError:
            fcntl.fcntl(self._pipe_in, fcntl.F_SETPIPE_SZ, UNPRIVILEGED_PIPE_BYTES)
        # What the pipe holds: the times at which bytes fall due, and the bytes that already have.
        self.waiting: deque[tuple[float, int]] = deque()
        self.due = 0
        self._full = False
        self._ended = False

    def wants_input(self) -> bool:
        return not (self._full or self._ended)

    def is_finished(self) -> bool:
        return self._ended and not self.waiting and not self.due

    def receive(self) -> None:
        try:
            count = _splice(self.source.fileno(), self._pipe_in, PIPE_BYTES)
        except BlockingIOError:
            self._full = bool(self.waiting or self.due)
            return
        except OSError:
            count = 0
        self._ended = count == 0
        self.waiting.append((time.monotonic() + self._delay, count))

    def send(self) -> None:
        while self.waiting and self.waiting[0][0] <= time.monotonic():
            self.due += self.waiting.popleft()[1]
        if not self.due:
            return
        try:
            self.due -= _splice(self._pipe_out, self.sink.fileno(), self.due)
            self._full = False
        except BlockingIOError:
            pass
        except OSError:
            self.waiting.clear()
            self.due, self._ended = 0, True

    def close(self) -> None:
        """The sockets close when both of their lanes have been dropped."""
        with suppress(OSError):
            self.sink.shutdown(socket.SHUT_WR)
        os.close(self._pipe_in)
        os.close(self._pipe_out)


def _accept(listener: socket.socket, address: tuple[str, int], delay: float) -> list[Lane]:
    client, _ = listener.accept()
    try:
        server = socket.create_connection(address)
    except ConnectionRefusedError:
        client.close()
        return []
    for end in (client, server):
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        end.setblocking(False)
    return [Lane(client, server, delay), Lane(server, client, delay)]


def serve(routes: dict[socket.socket, tuple[str, int]], delay: float) -> NoReturn:
    """Forwards each listener's connections to its address, `delay` seconds late each way."""
    lanes: list[Lane] = []
    while True:
        deadlines = [lane.waiting[0][0] for lane in lanes if lane.waiting]
        timeout = max(0.0, min(deadlines) - time.monotonic()) if deadlines else None
        sources = [*routes, *(lane.source for lane in lanes if lane.wants_input())]
        # Not epoll, which rounds a timeout up to a whole millisecond.
        ready, _, _ = select.select(sources, [lane.sink for lane in lanes if lane.due], [], timeout)
        for lane in list(lanes):
            if lane.source in ready:
                lane.receive()
            lane.send()
            if lane.is_finished():
                lane.close()
                lanes.remove(lane)
        for listener in routes.keys() & ready:
            lanes += _accept(listener, routes[listener], delay)
