"""Prepares the machine, runs each section in a sandbox of its own, and prints the tables."""

import json
import os
import signal
import sys
from dataclasses import replace
from functools import partial

import options
import prepare
import report
import sandbox
from commands import Failure
from sections import (
    backup, compression, crowd, lab, lab_aged, lab_fast, lab_links, lab_repair, lab_scale,
    lab_shared, load, memory, peers, released, repair, resize, scale, snapshots, soak, tls,
    variants,
)

SECTIONS = {
    "peers": peers.measure,
    "released": released.measure,
    "crowd": crowd.measure,
    "variants": variants.measure,
    "tls": tls.measure,
    "repair": repair.measure,
    "resize": resize.measure,
    "load": load.measure,
    "scale": scale.measure,
    "memory": memory.measure,
    "snapshots": snapshots.measure,
    "backup": backup.measure,
    "lab": lab.measure,
    "lab-shared": lab_shared.measure,
    "lab-links": lab_links.measure,
    "lab-fast": lab_fast.measure,
    "lab-repair": lab_repair.measure,
    "lab-scale": lab_scale.measure,
    "lab-aged": lab_aged.measure,
    "compression": compression.measure,
    "lab-compression": compression.measure_in_lab,
    "lab-send": backup.measure_in_lab,
    "soak": soak.measure,
}
INTERRUPTED = 130


def benchmark(chosen: options.Options) -> None:
    if os.geteuid() != 0:
        raise Failure("mounting and dropping the kernel's caches need root; run it with sudo")
    if not chosen.data_parent.is_dir():
        raise Failure(f"{chosen.data_parent} is not a directory; create it, or change --dir")
    prepare.install(chosen.peers if "peers" in chosen.sections else [])
    if any(section.startswith("lab") for section in chosen.sections):
        prepare.install_for_lab()
    if "soak" in chosen.sections:
        prepare.install_for_soak()
    if "released" in chosen.sections:
        chosen = replace(chosen, released=prepare.released_binaries(chosen.released))
    binaries = prepare.binaries(chosen.binaries)
    machine = report.describe_run(chosen)
    results: dict[str, object] = {"run": machine}
    if not chosen.json:
        print(machine, flush=True)
    for name in chosen.sections:
        section = partial(SECTIONS[name], chosen, binaries)
        tables = sandbox.call(section, chosen.data_parent)
        results[name] = [table.as_json() for table in tables]
        if not chosen.json:
            print("".join(f"\n{table.as_markdown()}\n" for table in tables), end="", flush=True)
    if chosen.json:
        print(json.dumps(results, indent=2))


def main() -> int:
    chosen = options.parse(list(SECTIONS))
    for number in sandbox.STOP_SIGNALS:
        signal.signal(number, signal.default_int_handler)
    try:
        benchmark(chosen)
    except Failure as failure:
        print(f"bench: {failure}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0
