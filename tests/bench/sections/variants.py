"""What a dead server, a second parity block and a slow link each cost."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from options import Options
from report import Figure, Table, percent, verdict
from rounds import Readings, medians, run_workloads
from targets import links
from targets.volume import new_volume
from workloads import WORKLOADS

DEAD_SERVER = 2
ROUND_TRIP_MS = 2
STREAMS = ["seq-write", "seq-read"]

DEGRADED_GOAL = 0.70
LEVEL_6_GOAL = 0.75
DELAYED_GOAL = 0.70
# A relay that leaves less than this of the direct speed hides what the delay costs.
LEAST_RELAY_SHARE = 0.70

Link = Callable[[float], AbstractContextManager[range]]


def _redundancy(options: Options, binaries: Path, scratch: Path) -> Table:
    def one_round(level: int, degraded: bool) -> Readings:
        with new_volume(scratch, binaries, level) as volume:
            if degraded:
                volume.kill_server(DEAD_SERVER)
                volume.wait_for_state(DEAD_SERVER, "unreachable")
            return run_workloads(volume, options.workloads, options.sizes)

    subjects = {
        "level 5": partial(one_round, level=5, degraded=False),
        "server down": partial(one_round, level=5, degraded=True),
        "level 6": partial(one_round, level=6, degraded=False),
    }
    rates = medians(subjects, options.rounds)
    table = Table(
        "A server down, and level 6",
        "Shares of level 5's healthy speed, on five servers: 4+1 at level 5, 3+2 at level 6. "
        "The server is killed before the first workload.",
    )
    for workload in options.workloads:
        healthy = rates["level 5"][workload]
        down, double = (rates[name][workload] / healthy for name in ["server down", "level 6"])
        table.rows.append({
            "workload": workload,
            "unit": WORKLOADS[workload].unit,
            "level 5": Figure(healthy),
            "server down": percent(down),
            f"meets {DEGRADED_GOAL:.0%}": verdict(down >= DEGRADED_GOAL),
            "level 6": percent(double),
            f"meets {LEVEL_6_GOAL:.0%}": verdict(double >= LEVEL_6_GOAL),
        })
    return table


def _delay(options: Options, binaries: Path, scratch: Path, streams: list[str]) -> Table:
    def direct() -> Readings:
        with new_volume(scratch, binaries) as volume:
            return run_workloads(volume, streams, options.sizes)

    def linked(link: Link, round_trip_ms: float) -> Readings:
        with link(round_trip_ms) as ports, new_volume(scratch, binaries, 5, ports) as volume:
            return run_workloads(volume, streams, options.sizes)

    subjects: dict[str, Callable[[], Readings]] = {"direct": direct}
    if links.has_netem():
        baseline = "direct"
        subjects["delayed"] = partial(linked, links.through_netem, ROUND_TRIP_MS)
        note = "MiB/s. The delay is netem's, on the loopback device."
    else:
        baseline = "relayed"
        subjects["relayed"] = partial(linked, links.through_relay, 0)
        subjects["delayed"] = partial(linked, links.through_relay, ROUND_TRIP_MS)
        note = (
            "MiB/s. This kernel has no netem, so a relay adds the delay, and the share kept is of "
            "the speed through the same relay with none. TCP itself does not see a relay's delay."
        )
    rates = medians(subjects, options.rounds)
    table = Table(f"Streaming with {ROUND_TRIP_MS} ms of round-trip delay", note)
    for stream in streams:
        kept = rates["delayed"][stream] / rates[baseline][stream]
        trusted = rates[baseline][stream] >= LEAST_RELAY_SHARE * rates["direct"][stream]
        met = verdict(kept >= DELAYED_GOAL) if trusted else "unknown: the relay is the bottleneck"
        table.rows.append({
            "workload": stream,
            **{name: Figure(rates[name][stream]) for name in subjects},
            "kept": percent(kept),
            f"meets {DELAYED_GOAL:.0%}": met,
        })
    return table


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    tables = [_redundancy(options, binaries, scratch)]
    if streams := [name for name in STREAMS if name in options.workloads]:
        tables.append(_delay(options, binaries, scratch, streams))
    return tables
