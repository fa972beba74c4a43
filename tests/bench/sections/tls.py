"""What encryption costs."""

from functools import partial
from pathlib import Path

from options import Options
from report import Figure, Table, percent, verdict
from rounds import Readings, medians, run_workloads
from targets.volume import new_volume
from workloads import WORKLOADS

GOAL = 0.75


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    def one_round(tls: bool) -> Readings:
        with new_volume(scratch, binaries, tls=tls) as volume:
            return run_workloads(volume, options.workloads, options.sizes)

    subjects = {"plain": partial(one_round, tls=False), "TLS": partial(one_round, tls=True)}
    rates = medians(subjects, options.rounds)
    table = Table("TLS beside plain TCP", "Both ends of every connection run on these cores.")
    for workload in options.workloads:
        kept = rates["TLS"][workload] / rates["plain"][workload]
        table.rows.append({
            "workload": workload,
            "unit": WORKLOADS[workload].unit,
            **{name: Figure(rates[name][workload]) for name in subjects},
            "kept": percent(kept),
            f"meets {GOAL:.0%}": verdict(kept >= GOAL),
        })
    return [table]
