"""Slow links between the mount and its servers. Each yields the ports for the mount to dial."""

import multiprocessing
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from commands import run, succeeds
from targets import relay
from targets.volume import HOST, PORTS

RELAY_PORTS = range(PORTS.stop, PORTS.stop + len(PORTS))
ADD_NETEM = ["tc", "qdisc", "add", "dev", "lo", "root", "netem"]
REMOVE_NETEM = ["tc", "qdisc", "del", "dev", "lo", "root"]


def has_netem() -> bool:
    return succeeds(*ADD_NETEM) and succeeds(*REMOVE_NETEM)


@contextmanager
def through_netem(round_trip_ms: float) -> Iterator[range]:
    # Both directions pass through loopback's one queue, whose default limit would drop packets.
    run(*ADD_NETEM, "delay", f"{round_trip_ms / 2}ms", "limit", 1_000_000)
    yield PORTS
    run(*REMOVE_NETEM)


@contextmanager
def through_relay(round_trip_ms: float) -> Iterator[range]:
    routes = {
        socket.create_server((HOST, front)): (HOST, back) for front, back in zip(RELAY_PORTS, PORTS)
    }
    process = multiprocessing.get_context("fork").Process(
        target=relay.serve, args=(routes, round_trip_ms / 2 / 1000)
    )
    process.start()
    for listener in routes:
        listener.close()
    yield RELAY_PORTS
    process.kill()
    process.join()
