"""Installs the tools and builds the programs. The only part that uses the real network."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from commands import Failure, run
from targets.peers import PEERS

REPOSITORY = Path(__file__).resolve().parents[2]
PROGRAMS = ["raid5-server", "raid5-mount", "raid5-admin"]
# Each tool's Debian package.
TOOLS = {"fio": "fio", "ip": "iproute2", "tc": "iproute2", "rsync": "rsync"}
SERVICE_POLICY = Path("/usr/sbin/policy-rc.d")


@contextmanager
def _services_held_back() -> Iterator[None]:
    """Keeps packages from starting their daemons, unless the machine has a policy of its own."""
    if os.path.lexists(SERVICE_POLICY):
        yield
        return
    try:
        SERVICE_POLICY.write_text("#!/bin/sh\nexit 101\n")
        SERVICE_POLICY.chmod(0o755)
        yield
    finally:
        SERVICE_POLICY.unlink(missing_ok=True)


def install(peers: list[str]) -> None:
    tools = dict(TOOLS)
    for peer in peers:
        tools.update(PEERS[peer].tools)
    _install_packages(tools)


def install_for_lab() -> None:
    _install_packages({"mkfs.ext4": "e2fsprogs", "losetup": "mount", "nsenter": "util-linux"})
    if not os.path.exists("/dev/loop-control"):
        raise Failure("the lab's disks need loop devices, and there is no /dev/loop-control")


def install_for_soak() -> None:
    _install_packages({"git": "git", "stress-ng": "stress-ng", "nft": "nftables"})
    if not shutil.which("fsx"):
        raise Failure("fsx is not on root's PATH; tests/run installs it")


def _install_packages(tools: dict[str, str]) -> None:
    missing = sorted({package for tool, package in tools.items() if not shutil.which(tool)})
    if not missing:
        return
    if not shutil.which("apt-get"):
        raise Failure(f"install what Debian calls {', '.join(missing)}, and run this again")
    print(f"installing {', '.join(missing)}", file=sys.stderr)
    run("apt-get", "update")
    with _services_held_back():
        run("env", "DEBIAN_FRONTEND=noninteractive",
            "apt-get", "install", "--yes", "--no-install-recommends", *missing)


def _build() -> Path:
    if not shutil.which("cargo"):
        raise Failure("cargo is not on root's PATH; build as yourself, then add --bin DIR")
    if subprocess.call(["cargo", "build", "--release", "--locked"], cwd=REPOSITORY) != 0:
        raise Failure("the build failed")
    metadata = run("cargo", "metadata", "--no-deps", "--format-version=1", cwd=REPOSITORY)
    return Path(json.loads(metadata)["target_directory"], "release")


def binaries(given: Path | None) -> Path:
    """Returns the directory that holds the three programs."""
    directory = (given or _build()).resolve()
    for program in PROGRAMS:
        if not os.access(directory / program, os.X_OK):
            raise Failure(f"there is no {program} in {directory}")
    return directory


def released_binaries(given: Path | None) -> Path:
    if given:
        return binaries(given)
    print("building the last release", file=sys.stderr)
    return binaries(Path(run(REPOSITORY / "tests/released", "--release").strip()))
