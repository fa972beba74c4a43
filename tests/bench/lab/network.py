"""A switch with the servers on it, and client hosts that each have a gigabit link to it.

The switch is in the sandbox's own network namespace. The hosts' namespaces are held by files in
the sandbox's private /run, and so end with it.
"""

from commands import run

SUBNET = "10.77.0"
SERVER_ADDRESS = f"{SUBNET}.1"
HOSTS = ["host-a", "host-b", "host-c"]
SWITCH, UPLINK = "switch", "uplink"
# For each direction. The latency is how much may queue; an idle link adds no delay.
SHAPING = ["tbf", "rate", "1gbit", "burst", "128k", "latency", "20ms"]


def on_host(host: str) -> list[str]:
    """The start of a command. `ip netns exec` would also hide the mounts that the command makes."""
    return ["nsenter", f"--net=/run/netns/{host}"]


def _plug_in(host: str, address: str) -> None:
    """The switch's port is named after the host."""
    there = on_host(host)
    run("ip", "netns", "add", host)
    run("ip", "link", "add", "name", host, "type", "veth", "peer", "name", UPLINK, "netns", host)
    run("ip", "link", "set", "dev", host, "master", SWITCH, "up")
    run("tc", "qdisc", "add", "dev", host, "root", *SHAPING)
    run(*there, "ip", "address", "add", f"{address}/24", "dev", UPLINK)
    for device in ["lo", UPLINK]:
        run(*there, "ip", "link", "set", "dev", device, "up")
    run(*there, "tc", "qdisc", "add", "dev", UPLINK, "root", *SHAPING)


def build() -> None:
    run("ip", "link", "add", "name", SWITCH, "up", "type", "bridge")
    run("ip", "address", "add", f"{SERVER_ADDRESS}/24", "dev", SWITCH)
    for number, host in enumerate(HOSTS, start=2):
        _plug_in(host, f"{SUBNET}.{number}")
