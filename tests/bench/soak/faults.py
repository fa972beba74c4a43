"""Each of these strikes a healthy volume, and then does what its operator would."""

import os
import shutil
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from commands import Failure, run, wait_until
from sizes import KIB
from soak.model import compare
from soak.scene import Scene
from soak.site import PORT, Machine, kill

ROTTEN_PAGES = 30


@contextmanager
def _frozen(*processes: subprocess.Popen[bytes] | None) -> Iterator[None]:
    for process in filter(None, processes):
        process.send_signal(signal.SIGSTOP)
    yield
    for process in filter(None, processes):
        process.send_signal(signal.SIGCONT)


def _perhaps_leading(scene: Scene) -> Machine:
    machine = scene.victim()
    leader = scene.chance.choice([machine, machine, scene.site.survivor])
    scene.site.admin("hand-over", leader.mount_point)
    return machine


def _slabs(disk: Path) -> list[Path]:
    return sorted(disk.glob("raid5.slab.*"))


def _scrub(scene: Scene) -> None:
    scene.site.await_health()
    scene.site.admin("scrub")


def machine_dies(scene: Scene) -> None:
    machine = _perhaps_leading(scene)
    with scene.model.striking(machine.mount_point, is_fatal=True):
        scene.loads.go_on_for(scene.chance.random())
        kill(machine.server)
        kill(machine.mount)
        scene.linger()
        scene.site.start_server(machine)
        scene.site.start_mount(machine)


def machine_freezes(scene: Scene) -> None:
    machine = _perhaps_leading(scene)
    with scene.model.striking(machine.mount_point, is_fatal=False):
        scene.loads.go_on_for(scene.chance.random())
        with _frozen(machine.server, machine.mount):
            scene.linger()
        scene.site.await_health()


def mount_dies(scene: Scene) -> None:
    machine = _perhaps_leading(scene)
    with scene.model.striking(machine.mount_point, is_fatal=True):
        scene.loads.go_on_for(scene.chance.random())
        kill(machine.mount)
        scene.site.start_mount(machine)


def server_dies(scene: Scene) -> None:
    machine = scene.victim()
    kill(machine.server)
    scene.linger()
    scene.site.start_server(machine)


def server_is_cut_off(scene: Scene) -> None:
    """Its packets vanish, and no connection is closed."""
    machine = scene.victim()
    run("nft", f"table ip cut {{ chain in {{ type filter hook input priority 0; "
        f"ip daddr {machine.host} tcp dport {PORT} drop; }}; }}")
    scene.linger()
    run("nft", "delete table ip cut")


def two_machines_pause(scene: Scene) -> None:
    """That is more than parity covers, so calls wait."""
    with _frozen(*(machine.server for machine in scene.site.machines[1:])):
        scene.linger()


def disks_stall(scene: Scene) -> None:
    machine = scene.victim()
    scene.site.start_server(machine, "--delay-every", 300)
    scene.loads.go_on_for(20)
    scene.site.start_server(machine)


def disk_dies(scene: Scene) -> None:
    site, machine = scene.site, scene.victim()
    disk = scene.chance.choice(machine.disks)
    kill(machine.server)
    shutil.rmtree(disk)
    site.start_server(machine)
    wait_until(lambda: bool(site.server_on(machine, disk)["state"] == "blank"), "a blank server")
    site.admin("repair", site.server_on(machine, disk)["id"])


def disk_goes_back_in_time(scene: Scene) -> None:
    site, machine = scene.site, scene.victim()
    disk, copy = scene.chance.choice(machine.disks), site.new_disk()
    kill(machine.server)
    run("cp", "--archive", "--sparse=always", disk, copy)
    site.start_server(machine)
    site.await_health()
    scene.linger()
    kill(machine.server)
    shutil.rmtree(disk)
    copy.rename(disk)
    site.start_server(machine)


def disk_loses_a_file(scene: Scene) -> None:
    machine = scene.victim()
    kill(machine.server)
    for slab in scene.chance.sample(_slabs(scene.chance.choice(machine.disks)), 1):
        slab.unlink()
    scene.site.start_server(machine)


def disks_rot(scene: Scene) -> None:
    """Under a running server, on all the disks of its machine."""
    machine = scene.victim()
    slabs = [slab for disk in machine.disks for slab in _slabs(disk)]
    for slab in scene.chance.choices(slabs, k=ROTTEN_PAGES):
        try:
            with slab.open("r+b") as file:
                near = scene.chance.randrange(slab.stat().st_size + 1)
                file.seek(os.lseek(file.fileno(), near, os.SEEK_DATA))
                file.write(scene.chance.randbytes(KIB))
        except OSError:
            # It has just been deleted, or has no data from there on.
            continue
    scene.linger()
    _scrub(scene)


def everything_dies(scene: Scene) -> None:
    """Ends the soak. The volume must be whole without one machine, and then with it."""
    site = scene.site
    for machine in site.machines:
        kill(machine.mount)
        kill(machine.server)
    for machine in site.machines[1:]:
        site.start_server(machine)
    for machine in site.machines:
        site.start_mount(machine)
    with scene.model.held() as files:
        compare(site.survivor.mount_point, files)
    for name, kept in scene.snapshots.items():
        compare(site.survivor.mount_point / ".snapshots" / name, kept)
    site.start_server(site.survivor)
    site.await_health()
    found = site.admin("scrub", "--deep")
    if found["damaged"] or found["miscounted"]:
        raise Failure(f"the volume is damaged: {found}")


FAULTS = [
    machine_dies, machine_freezes, mount_dies, server_dies, server_is_cut_off, two_machines_pause,
    disks_stall, disk_dies, disk_goes_back_in_time, disk_loses_a_file, disks_rot,
]
