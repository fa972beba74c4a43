"""The command line."""

import argparse
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

from sizes import FULL, QUICK, Sizes
from targets.peers import PEERS
from workloads import WORKLOADS

DESCRIPTION = """\
Measures raid5 and prints Markdown tables. Needs root, and about 15 GiB under --dir.
Installs the Debian packages that it lacks. Drops the whole machine's caches as it goes.

sections:
  peers      eleven workloads on raid5, alone and shared, and on other filesystems
  released   the same workloads beside the programs of the last release
  crowd      500 appends, writes and reads at once, over three mounts
  variants   the same with a server down and at level 6; streaming over a slow link
  tls        the same with a key, beside plain TCP
  repair     the speed of a repair, and of applications during one
  resize     the same for adding a server and for changing the level
  load       how evenly servers are loaded; bytes on the wire and on disk
  scale      operations, mounting and memory at up to a million files, or --files
  memory     a leader under a budget of 256 MiB
  snapshots  creating one, cp of a large file, and the workloads beside 1,000 of them
  backup     a full send beside a cold read; a small change among a million files, beside rsync
  lab        the workloads on modelled spinning disks and 1 Gbit links, alone and shared
  lab-shared three busy mounts there: large files, latency beside a stream, small files;
             --only selects these as seq-write, append-fsync and untar
  lab-links  large files there at 1 Gbit, 100 Mbit and 20 Mbit, also with little read-ahead
  lab-fast   synced writes there, with the servers' journals on an SSD
  lab-repair a rebuild there, led by a workstation and by a headless daemon
  lab-scale  cold operations there, at up to a million files
  lab-aged   large files there, at 85% full and after random overwrites
  compression, lab-compression
             lz4, zstd and encryption beside neither, on loopback and there
  lab-send   a full send there, beside a cold read
  soak       programs and a model on three machines, under every fault and command
"""


@dataclass(frozen=True)
class Options:
    sections: list[str]
    workloads: list[str]
    peers: list[str]
    rounds: int
    minutes: int
    seed: int
    sizes: Sizes
    binaries: Path | None
    released: Path | None
    data_parent: Path
    json: bool


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=DESCRIPTION, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help="default: all but soak")
    add("--rounds", type=int, default=3, metavar="N", help="print medians of N rounds (default: 3)")
    add("--minutes", type=int, default=60, metavar="N", help="the length of soak (default: 60)")
    add("--seed", type=int, default=1, metavar="N", help="for the choices of soak (default: 1)")
    add("--only", metavar="A,B", help=f"in all but load and scale: {', '.join(WORKLOADS)}")
    add("--peers", default="gluster", metavar="A,B",
        help=f"{', '.join(PEERS)}, or none (default: gluster)")
    add("--bin", type=Path, metavar="DIR", help="use the programs in DIR instead of building them")
    add("--released", type=Path, metavar="DIR", help="the same for those of the last release")
    add("--files", type=int, metavar="N", help="the larger volume of scale and lab-scale")
    add("--dir", type=Path, default=Path("/var/tmp"), help="where data goes (default: /var/tmp)")
    add("--json", action="store_true", help="print JSON")
    add("--quick", action="store_true", help="tiny sizes and warm caches, to test the benchmark")
    return parser


def parse(sections: list[str]) -> Options:
    parser = _parser()
    args = parser.parse_intermixed_args()

    def pick(kind: str, names: list[str], known: Collection[str]) -> list[str]:
        for name in names:
            if name not in known:
                parser.error(f"there is no {kind} {name!r}; choose from {', '.join(known)}")
        return [name for name in known if name in names]

    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    workloads = args.only.split(",") if args.only else list(WORKLOADS)
    usual = [name for name in sections if name != "soak"]
    sizes = QUICK if args.quick else FULL
    if args.files is not None and args.files <= sizes.few_files:
        parser.error(f"--files must be more than {sizes.few_files}")
    return Options(
        sections=pick("section", args.sections or usual, sections),
        workloads=pick("workload", workloads, WORKLOADS),
        peers=[] if args.peers == "none" else pick("peer", args.peers.split(","), PEERS),
        rounds=args.rounds,
        minutes=args.minutes,
        seed=args.seed,
        sizes=replace(sizes, many_files=args.files or sizes.many_files),
        binaries=args.bin,
        released=args.released,
        data_parent=args.dir.resolve(),
        json=args.json,
    )
