"""Three machines of two disks, with an encrypted volume, three mounts and a replica."""

import json
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from commands import Failure, run, wait_until
from targets.volume import is_listening

PORT = 8000
DISK_SIZE = "2G"
# Of the longest that a busy volume takes to heal.
HEALING_SECONDS = 600


@dataclass
class Machine:
    name: str
    host: str
    mount_point: Path
    disks: list[Path] = field(default_factory=list)
    server: subprocess.Popen[bytes] | None = None
    mount: subprocess.Popen[bytes] | None = None

    def address(self, disk: Path) -> str:
        return f"{self.host}:{PORT}{disk}"


def kill(process: subprocess.Popen[bytes] | None) -> None:
    if process:
        process.kill()
        process.wait()


class Site:
    def __init__(self, home: Path, binaries: Path) -> None:
        self.home = home
        self.replica = home / "replica"
        self.volume_key = home / "volume.key"
        self.logs = home / "logs"
        self.machines = [
            Machine(f"nas{number}", f"127.0.0.1{number}", home / f"mnt{number}")
            for number in (1, 2, 3)
        ]
        # Its programs are never struck, so that a leak in them can show.
        self.survivor = self.machines[0]
        self._binaries = binaries
        self._key = home / "raid5.key"
        self._config = home / "raid5.toml"
        self._disks_made = 0

    def start(self) -> None:
        self.logs.mkdir()
        for key in (self._key, self.volume_key, self.home / "replica.key"):
            self.admin("keygen", key)
        for machine in self.machines:
            machine.disks = [self.new_disk(), self.new_disk()]
            self.start_server(machine)
        self.admin(
            "init", "--servers", ",".join(machine.host for machine in self.machines),
            "--config", self._config, "--key-file", self._key,
            "--encrypt", "--volume-key-file", self.volume_key,
        )
        for machine in self.machines:
            self.start_mount(machine)
        self._mount_local(self.replica, [self.new_disk(), self.new_disk()])

    def _mount_local(self, point: Path, disks: list[Path]) -> None:
        self._mount(
            point, "--config", os.devnull, "--volume-key-file", self.home / "replica.key",
            "--local", ",".join(map(str, disks)),
        )

    @contextmanager
    def another_volume(self) -> Iterator[Path]:
        point, disks = self.home / "another", [self.new_disk(), self.new_disk()]
        self._mount_local(point, disks)
        yield point
        self.admin("unmount", on=point)
        for disk in disks:
            shutil.rmtree(disk)

    def new_disk(self) -> Path:
        self._disks_made += 1
        return self.home / f"disk{self._disks_made}"

    def _start(self, log: str, program: str, *arguments: object) -> subprocess.Popen[bytes]:
        with (self.logs / log).open("ab") as output:
            words = [str(word) for word in (self._binaries / program, *arguments)]
            return subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=output, stderr=output)

    def start_server(self, machine: Machine, *flags: object) -> None:
        """Kills the one that runs there."""
        kill(machine.server)
        machine.server = self._start(
            machine.name, "raid5-server", "--config", os.devnull, "--key-file", self._key,
            "--machine", machine.name, "--listen", f"{machine.host}:{PORT}", "--size", DISK_SIZE,
            *(f"--data={disk}" for disk in machine.disks), *flags,
        )
        wait_until(lambda: is_listening(machine.host, PORT), f"the server on {machine.name}")

    def _mount(self, point: Path, *flags: object) -> subprocess.Popen[bytes]:
        process = self._start(point.name, "raid5-mount", "--foreground", *flags, point)
        wait_until(lambda: process.poll() is not None or point.is_mount(), f"a mount on {point}")
        if process.returncode is not None:
            raise Failure(f"the mount on {point} ended with status {process.returncode}")
        return process

    def start_mount(self, machine: Machine) -> None:
        run("umount", "--lazy", "--internal-only", machine.mount_point, check=False)
        machine.mount = self._mount(
            machine.mount_point, "--config", self._config, "--listen", machine.host
        )

    def admin_command(self, *words: object, on: Path | None = None) -> list[str]:
        point = on or self.survivor.mount_point
        return [str(word) for word in (self._binaries / "raid5-admin", "--mount", point, *words)]

    def admin(self, *words: object, on: Path | None = None, check: bool = True) -> Any:
        return json.loads(run(*self.admin_command("--json", *words, on=on), check=check))

    def status(self) -> Any:
        return self.admin("status", check=False)

    def server_on(self, machine: Machine, disk: Path) -> Any:
        """What `status` says of it."""
        found = (it for it in self.status()["servers"] if it["address"] == machine.address(disk))
        return next(found)

    def await_health(self) -> None:
        def is_well() -> bool:
            status = self.status()
            return bool(status.get("state") == "healthy" and len(status["mounts"]) == 3)

        try:
            wait_until(is_well, "a healthy volume", HEALING_SECONDS, pause=0.5)
        except Failure as failure:
            raise Failure(f"{failure}:\n{run(*self.admin_command('status'), check=False)}")
