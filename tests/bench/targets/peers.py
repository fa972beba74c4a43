"""Other filesystems, from Debian's packages. Their daemons end with the sandbox."""

import os
from pathlib import Path
from typing import ClassVar

from commands import run, succeeds, wait_until
from targets.target import SERVERS, Target

# GlusterFS and MooseFS refuse loopback addresses. This one exists only in the sandbox, and
# traffic to it still goes over the loopback device.
ADDRESS = "10.77.0.1"


def _claim_address() -> None:
    if succeeds("ip", "link", "show", "peer0"):
        return
    run("ip", "link", "add", "peer0", "type", "veth", "peer", "name", "peer1")
    run("ip", "address", "add", f"{ADDRESS}/24", "dev", "peer0")
    for end in ["peer0", "peer1"]:
        run("ip", "link", "set", end, "up")


class Peer(Target):
    title: ClassVar[str]
    # Each program that it needs, and the package that has it.
    tools: ClassVar[dict[str, str]]

    def unmount(self) -> None:
        run("umount", self.mount_point)

    def _directory(self, name: str) -> Path:
        path = self.home / name
        path.mkdir()
        return path

    def _cover(self, system_directory: str) -> None:
        """Keeps the daemon from the state and logs of any real installation."""
        os.makedirs(system_directory, exist_ok=True)
        run("mount", "--bind", self._directory(Path(system_directory).name), system_directory)


class Gluster(Peer):
    title = "GlusterFS 4+1"
    tools = {"glusterd": "glusterfs-server"}

    def start(self) -> None:
        _claim_address()
        self._cover("/var/lib/glusterd")
        self._cover("/var/log/glusterfs")
        os.makedirs("/run/gluster", exist_ok=True)
        run("glusterd")
        volume = ["gluster", "--mode=script", "volume"]
        bricks = [f"{ADDRESS}:{self.home}/brick{number}" for number in range(SERVERS)]
        run(*volume, "create", "bench", "disperse", SERVERS, "redundancy", 1, *bricks, "force")
        run(*volume, "start", "bench")
        self.mount()

    def mount(self) -> None:
        source = [f"--volfile-server={ADDRESS}", "--volfile-id=bench"]
        run("glusterfs", *source, "--acl", self.mount_point)
        wait_until(self.mount_point.is_mount, "GlusterFS to mount")


class Zfs(Peer):
    title = "zfs-fuse RAID-Z1"
    tools = {"zfs-fuse": "zfs-fuse"}

    def start(self) -> None:
        self._cover("/var/lib/zfs")
        os.makedirs("/run/lock", exist_ok=True)
        disks = [self.home / f"disk{number}" for number in range(SERVERS)]
        run("truncate", "--size=4G", *disks)
        run("zfs-fuse", "--no-kstat-mount")
        wait_until(lambda: succeeds("zpool", "list"), "zfs-fuse to start")
        run("zpool", "create", "-o", "cachefile=none", "-m", self.mount_point,
            "bench", "raidz1", *disks)

    def mount(self) -> None:
        run("zpool", "import", "-d", self.home, "-o", "cachefile=none", "bench")

    def unmount(self) -> None:
        # Its cache survives a plain unmount. The pool stays busy for a moment after a close.
        wait_until(lambda: succeeds("zpool", "export", "bench"), "zfs-fuse to export its pool")


class MooseFs(Peer):
    title = "MooseFS, 2 copies"
    tools = {
        "mfsmaster": "moosefs-master",
        "mfschunkserver": "moosefs-chunkserver",
        "mfsmount": "moosefs-client",
    }
    FIRST_PORT = 9500

    def start(self) -> None:
        _claim_address()
        master = self._directory("master")
        (master / "metadata.mfs").write_text("MFSM NEW")
        (master / "exports").write_text("* / rw,alldirs,admin,maproot=0:0\n")
        self._start_daemon("mfsmaster", master, EXPORTS_FILENAME=master / "exports")
        for number in range(SERVERS):
            state = self._directory(f"server{number}")
            (state / "disks").write_text(f"{self._directory(f'chunks{number}')}\n")
            self._start_daemon(
                "mfschunkserver", state, MASTER_HOST=ADDRESS, HDD_CONF_FILENAME=state / "disks",
                CSSERV_LISTEN_PORT=self.FIRST_PORT + number,
            )
        self.mount()
        wait_until(self._all_servers_joined, "MooseFS's chunk servers")

    def mount(self) -> None:
        run("mfsmount", "-H", ADDRESS, self.mount_point)

    def _all_servers_joined(self) -> bool:
        # Each one adds the size of the same disk to the volume's.
        volume, disk = os.statvfs(self.mount_point), os.statvfs(self.home)
        usable = (disk.f_blocks - disk.f_bfree + disk.f_bavail) * disk.f_frsize
        return volume.f_blocks * volume.f_frsize > (SERVERS - 0.5) * usable

    @staticmethod
    def _start_daemon(program: str, state: Path, **settings: object) -> None:
        settings.update(WORKING_USER="root", WORKING_GROUP="root", DATA_PATH=state)
        config = state / "config"
        config.write_text("".join(f"{key} = {value}\n" for key, value in settings.items()))
        run(program, "-c", config, "start")


PEERS: dict[str, type[Peer]] = {"gluster": Gluster, "zfs": Zfs, "moosefs": MooseFs}
