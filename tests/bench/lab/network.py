"""A switch with the servers on it, and client hosts that each have a gigabit link to it.

The switch is in the sandbox's own network namespace. The hosts' namespaces are held by files in
the sandbox's private /run, and so end with it.
"""

import socket
import subprocess
import sys
import time

from commands import run
from sizes import MIB

SUBNET = "10.77.0"
SERVER_ADDRESS = f"{SUBNET}.1"
HOSTS = ["host-a", "host-b", "host-c"]
SWITCH, UPLINK = "switch", "uplink"
GIGABIT = "1gbit"
PROBE_SECONDS = 2
PROBE = "import socket, sys\nlink = socket.create_connection((sys.argv[1], sys.argv[2]))\n" \
    "while True: link.sendall(bytes(1 << 20))"


def on_host(host: str) -> list[str]:
    """The start of a command. `ip netns exec` would also hide the mounts that the command makes."""
    return ["nsenter", f"--net=/run/netns/{host}"]


def _plug_in(host: str, address: str) -> None:
    """The switch's port is named after the host."""
    there = on_host(host)
    run("ip", "netns", "add", host)
    run("ip", "link", "add", "name", host, "type", "veth", "peer", "name", UPLINK, "netns", host)
    run("ip", "link", "set", "dev", host, "master", SWITCH, "up")
    run(*there, "ip", "address", "add", f"{address}/24", "dev", UPLINK)
    for device in ["lo", UPLINK]:
        run(*there, "ip", "link", "set", "dev", device, "up")


def shape(rate: str) -> None:
    """For each direction. The latency is how much may queue; an idle link adds no delay."""
    shaping = ["root", "tbf", "rate", rate, "burst", "128k", "latency", "20ms"]
    for host in HOSTS:
        run("tc", "qdisc", "replace", "dev", host, *shaping)
        run(*on_host(host), "tc", "qdisc", "replace", "dev", UPLINK, *shaping)


def link_speed() -> float:
    """The MiB a second that one plain TCP connection carries from a host to the switch."""
    with socket.create_server((SERVER_ADDRESS, 0)) as server:
        address = [str(part) for part in server.getsockname()]
        with subprocess.Popen([*on_host(HOSTS[0]), sys.executable, "-c", PROBE, *address]) as probe:
            with server.accept()[0] as link:
                buffer = bytearray(MIB)
                # The first part lets the connection find its pace.
                for seconds in [PROBE_SECONDS / 2, PROBE_SECONDS]:
                    start, received = time.monotonic(), 0
                    while (elapsed := time.monotonic() - start) < seconds:
                        received += link.recv_into(buffer)
                probe.kill()
    return received / MIB / elapsed


def build() -> None:
    run("ip", "link", "add", "name", SWITCH, "up", "type", "bridge")
    run("ip", "address", "add", f"{SERVER_ADDRESS}/24", "dev", SWITCH)
    for number, host in enumerate(HOSTS, start=2):
        _plug_in(host, f"{SUBNET}.{number}")
    shape(GIGABIT)
