"""A raid5 volume on five server processes, with default settings: over plain TCP, or with a key."""

import json
import os
import shutil
import signal
import socket
import subprocess
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from commands import Failure, run, wait_until
from targets.target import SERVERS, Target

HOST = "127.0.0.1"
PORTS = range(8000, 8000 + SERVERS)
STAT_BLOCK = 512


def is_listening(address: str, port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((address, port)) == 0


class Volume(Target):
    """The ports are fixed, so a sandbox holds one volume at a time."""

    # Where the servers listen.
    address = HOST

    def __init__(
        self, home: Path, binaries: Path, level: int, dialled_ports: range, tls: bool
    ) -> None:
        super().__init__(home)
        self._binaries = binaries
        self._level = level
        self._dialled_ports = dialled_ports
        self._config = home / "raid5.toml"
        self._key = home / "raid5.key" if tls else None
        self._trust = f"--key-file={self._key}" if tls else "--insecure"
        # For every server and every mount that starts from now on.
        self.server_flags: list[object] = []
        self.mount_flags: list[object] = []
        self.is_encrypted = False
        self._servers: dict[int, subprocess.Popen[bytes]] = {}

    def start(self) -> None:
        if self._key:
            run(self._binaries / "raid5-admin", "keygen", self._key)
        for server in range(SERVERS):
            self.start_server(server)
        addresses = ",".join(f"{self.address}:{port}" for port in self._dialled_ports)
        volume_key = self.home / "volume.key"
        run(self._binaries / "raid5-admin", "keygen", volume_key)
        encryption = ["--encrypt", "--volume-key-file", volume_key] if self.is_encrypted else []
        run(self._binaries / "raid5-admin", "init", self._trust, "--config", self._config,
            "--servers", addresses, "--level", self._level, *encryption)
        self.mount()

    def mount(self) -> None:
        self.mount_at(self.mount_point)

    def mount_command(self, point: Path) -> list[object]:
        program = self._binaries / "raid5-mount"
        return [program, self._trust, "--config", self._config, *self.mount_flags, point]

    def mount_at(self, point: Path, *flags: str) -> None:
        run(*self.mount_command(point), *flags)

    def start_headless(self) -> None:
        """Beside the servers, under the name of the mount point."""
        run(*Volume.mount_command(self, self.mount_point), "--headless")

    def unmount_at(self, point: Path) -> None:
        run(self._binaries / "raid5-admin", "--mount", point, "unmount")

    def unmount(self) -> None:
        self.unmount_at(self.mount_point)

    def admin_command(self, *words: object) -> list[str]:
        program = self._binaries / "raid5-admin"
        return [str(word) for word in (program, "--json", "--mount", self.mount_point, *words)]

    def admin(self, *words: object, check: bool = True) -> Any:
        return json.loads(run(*self.admin_command(*words), check=check))

    def data_directory(self, server: int) -> Path:
        return self.home / f"server{server}"

    def stored_bytes(self) -> int:
        files = (path for n in range(SERVERS) for path in self.data_directory(n).rglob("*"))
        return sum(path.stat().st_blocks * STAT_BLOCK for path in files)

    def start_server(self, server: int) -> None:
        port = PORTS.start + server
        # An empty configuration, so that the machine's own has no say.
        process = subprocess.Popen(
            [self._binaries / "raid5-server", self._trust, "--config", os.devnull,
             "--listen", f"{self.address}:{port}", "--data", self.data_directory(server),
             *map(str, self.server_flags)],
            env={"RUST_LOG": "error", **os.environ},
        )
        self._servers[server] = process
        wait_until(
            lambda: process.poll() is not None or is_listening(self.address, port), "a server"
        )
        if process.returncode is not None:
            raise Failure(f"server {server} ended with status {process.returncode}")

    def kill_server(self, server: int) -> None:
        process = self._servers.pop(server)
        process.kill()
        process.wait()

    def blank_server(self, server: int) -> None:
        """As after its disk has been replaced."""
        self.kill_server(server)
        shutil.rmtree(self.data_directory(server))
        self.start_server(server)

    def wait_for_state(self, server: int, state: str) -> None:
        def reached() -> bool:
            return bool(self.admin("status", check=False)["servers"][server]["state"] == state)

        wait_until(reached, f"server {server} to be {state}")

    def server_pids(self) -> list[int]:
        return [process.pid for process in self._servers.values()]

    def daemon_pid(self) -> int:
        return int(self.admin("show", "config")["pid"])

    def kill_daemon(self) -> None:
        pid = self.daemon_pid()
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: not os.path.exists(f"/proc/{pid}"), "the daemon to die")

    def destroy(self) -> None:
        self.unmount()
        for server in list(self._servers):
            self.kill_server(server)
        shutil.rmtree(self.home)


@contextmanager
def started(volume: Volume) -> Iterator[Volume]:
    volume.start()
    yield volume
    # After a failure the sandbox cleans up, and an attempt here could only hide the cause.
    volume.destroy()


def new_volume(
    scratch: Path, binaries: Path, level: int = 5, dialled_ports: range = PORTS, tls: bool = False,
    is_encrypted: bool = False,
) -> AbstractContextManager[Volume]:
    volume = Volume(scratch / "raid5", binaries, level, dialled_ports, tls)
    volume.is_encrypted = is_encrypted
    return started(volume)
