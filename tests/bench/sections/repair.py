"""The speed of rebuilding a server whose disk was replaced, and of applications meanwhile."""

from pathlib import Path

from applications import APPLICATIONS, comparison, during_and_without
from commands import seconds_for
from options import Options
from report import Figure, Table, times, verdict
from rounds import Readings, drop_kernel_caches, go_cold, medians
from sizes import Sizes
from targets.volume import Volume, new_volume
from workloads import read_stream, write_stream

REPLACED_SERVER = 2


def replace_disk(volume: Volume, sizes: Sizes) -> None:
    volume.unmount()
    volume.blank_server(REPLACED_SERVER)
    volume.mount()
    drop_kernel_caches(sizes)
    volume.wait_for_state(REPLACED_SERVER, "blank")


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    sizes, mib = options.sizes, options.sizes.huge_file_mib
    applications = [name for name in APPLICATIONS if name in options.workloads]

    def one_round() -> Readings:
        with new_volume(scratch, binaries) as volume:
            write_stream(volume.mount_point, mib)
            go_cold(volume, sizes)
            rates = {"read": read_stream(volume.mount_point, mib)}
            replace_disk(volume, sizes)
            rates["repair"] = mib / seconds_for(lambda: volume.admin("repair", REPLACED_SERVER))
            for name in applications:
                replace_disk(volume, sizes)
                rates[f"{name} during"], rates[name] = during_and_without(
                    volume, name, sizes, "repair", REPLACED_SERVER
                )
            return rates

    rates = medians({"repair": one_round}, options.rounds)["repair"]
    speed = Table("Repair", f"A blank server is rebuilt, in a volume that holds {mib:,} MiB.")
    speed.rows.append({
        "user data restored, MiB/s": Figure(rates["repair"]),
        "seq-read, MiB/s": Figure(rates["read"]),
        "ratio": times(rates["repair"] / rates["read"]),
        "meets 1x": verdict(rates["repair"] >= rates["read"]),
    })
    meanwhile = Table(
        "Applications during a repair",
        f"Each runs from a cold start until its repair ends, for at most {sizes.seconds} s, "
        "and then for as long again on the healthy volume.",
    )
    for name in applications:
        meanwhile.rows.append(comparison(name, rates[f"{name} during"], rates[name]))
    return [speed, meanwhile] if applications else [speed]
