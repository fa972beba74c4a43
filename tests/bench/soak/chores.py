"""Each of these runs some commands of raid5-admin on a busy volume, and checks what they did."""

import errno
import shlex
import shutil
import time
from pathlib import Path

from commands import Failure, run
from sizes import MIB
from soak.model import FOLDER, Files, compare
from soak.scene import Scene
from soak.site import Machine

KEPT_SNAPSHOTS = 3


def _require(condition: object, what: str) -> None:
    if not condition:
        raise Failure(f"it is not so that {what}")


def _any_mount(scene: Scene) -> Path:
    return scene.chance.choice(scene.site.machines).mount_point


def _largest(files: Files) -> str:
    return max(files, key=lambda name: len(files[name]))


def _snapshot(scene: Scene) -> str:
    name = f"soak-{time.monotonic_ns()}"
    with scene.model.held() as files:
        scene.site.admin("snapshot", "create", name, on=_any_mount(scene))
        scene.snapshots[name] = dict(files)
    for old in list(scene.snapshots)[:-KEPT_SNAPSHOTS]:
        scene.site.admin("snapshot", "delete", old, on=_any_mount(scene))
        del scene.snapshots[old]
    return name


def _drop_saved(scene: Scene, report: dict[str, str]) -> None:
    scene.site.admin("snapshot", "delete", report["saved"])


def _plug_in(scene: Scene, machine: Machine) -> str:
    machine.disks.append(scene.site.new_disk())
    scene.site.start_server(machine)
    scene.site.await_health()
    return machine.address(machine.disks[-1])


def _pull_out(scene: Scene, machine: Machine, disk: Path) -> None:
    scene.site.await_health()
    machine.disks.remove(disk)
    scene.site.start_server(machine)
    shutil.rmtree(disk)


def snapshots(scene: Scene) -> None:
    oldest = _snapshot(scene)
    scene.linger()
    newest = _snapshot(scene)
    for name, files in scene.snapshots.items():
        compare(_any_mount(scene) / ".snapshots" / name, files)
    listed = {it["name"] for it in scene.site.admin("snapshot", "list")["snapshots"]}
    _require(listed >= set(scene.snapshots), "all snapshots are listed")
    changes = scene.site.admin("snapshot", "diff", oldest, newest)["changes"]
    paths = {it[key] for it in changes for key in ("path", "from")}
    before, after = scene.snapshots[oldest], scene.snapshots[newest]
    changed = {f"{FOLDER}/{it}" for it in {*before, *after} if before.get(it) != after.get(it)}
    _require(changed <= paths, f"the diff has {changed - paths}")


def rollback_of_a_folder(scene: Scene) -> None:
    name, mount = _snapshot(scene), _any_mount(scene)
    scene.linger()
    with scene.model.held() as files:
        report = scene.site.admin("snapshot", "rollback", name, "--path", mount / FOLDER, on=mount)
        files.clear()
        files.update(scene.snapshots[name])
        compare(_any_mount(scene), files)
    _drop_saved(scene, report)


def rollback(scene: Scene) -> None:
    """It makes every open file stale, so the programs rest."""
    with scene.loads.paused(), scene.model.held() as files:
        name = _snapshot(scene)
        for _ in range(20):
            scene.model.change_something()
        _drop_saved(scene, scene.site.admin("snapshot", "rollback", name, on=_any_mount(scene)))
        files.clear()
        files.update(scene.snapshots[name])
        for machine in scene.site.machines:
            compare(machine.mount_point, files)


def replicate(scene: Scene) -> None:
    with scene.model.held() as files:
        scene.site.admin("replicate", scene.site.replica, on=_any_mount(scene))
        compare(scene.site.replica, files)
    scene.site.admin("compact", on=scene.site.replica)


def promote(scene: Scene) -> None:
    site = scene.site
    replicate(scene)
    site.admin("promote", on=site.replica)
    shutil.rmtree(site.replica / FOLDER / "a")
    with scene.model.held() as files:
        site.admin("replicate", site.replica, "--make-replica")
        compare(site.replica, files)


def send(scene: Scene) -> None:
    site, name = scene.site, _snapshot(scene)
    with site.another_volume() as other:
        sender, receiver = site.admin_command("send", name), site.admin_command("receive", on=other)
        run("bash", "-o", "pipefail", "-c", f"{shlex.join(sender)} | {shlex.join(receiver)}")
        compare(other, scene.snapshots[name])


def undelete(scene: Scene) -> None:
    with scene.model.held() as files:
        name, mount = _largest(files), _any_mount(scene)
        (_any_mount(scene) / FOLDER / name).unlink()
        scene.site.admin("undelete", mount / FOLDER / name, on=mount)
        compare(_any_mount(scene), files)
    scene.site.admin("undelete", "--empty")


def quotas(scene: Scene) -> None:
    site, folder = scene.site, _any_mount(scene) / "limited"
    folder.mkdir()
    site.admin("quota", "set", folder, "8M", on=folder.parent)
    try:
        (folder / "file").write_bytes(scene.chance.randbytes(9 * MIB))
        raise Failure("a write went past its quota")
    except OSError as error:
        _require(error.errno == errno.EDQUOT, f"{error} is that of a quota")
    site.admin("quota", "remove", folder, on=folder.parent)
    shutil.rmtree(folder)
    site.admin("usage")


def file_tools(scene: Scene) -> None:
    with scene.model.held() as files:
        name, mount = _largest(files), _any_mount(scene)
        scene.site.admin("file", "reverse", mount / FOLDER / name, on=mount)
        scene.site.admin("file", "slice", mount / FOLDER / name, 1000, 5000, on=mount)
        mirrored = files[name][::-1]
        files[name] = mirrored[:1000] + mirrored[6000:]
        compare(_any_mount(scene), files)


def corrupt_block(scene: Scene) -> None:
    site = scene.site
    path = site.survivor.mount_point / "struck"
    content = scene.chance.randbytes(MIB)
    path.write_bytes(content)
    run("sync", path)
    block = site.admin("locate", path)["block"]
    site.admin("show", "inode", path)
    site.admin("show", "block", block)
    site.admin("corrupt-block", block)
    _require((scene.victim().mount_point / "struck").read_bytes() == content, "the file is whole")
    site.admin("scrub")
    site.admin("verify", block)
    path.unlink()


def scrub(scene: Scene) -> None:
    found = scene.site.admin("scrub", "--deep", on=_any_mount(scene))
    _require(not found["miscounted"], f"the space map is right: {found}")
    _require(not scene.site.admin("drop-lost", "--dry-run")["lost_nodes"], "no metadata is lost")
    scene.site.admin("stats", "--reset")


def offline(scene: Scene) -> None:
    machine = scene.victim()
    scene.site.admin("offline", machine.name)
    scene.linger()
    scene.site.admin("online", machine.name)
    scene.site.admin("wait", "--timeout", "10m")


def replace(scene: Scene) -> None:
    machine = scene.victim()
    old = scene.chance.choice(machine.disks)
    number = scene.site.server_on(machine, old)["id"]
    scene.site.admin("replace", number, "--to", _plug_in(scene, machine), on=_any_mount(scene))
    _pull_out(scene, machine, old)


def add_and_remove(scene: Scene) -> None:
    machine = scene.victim()
    old = scene.chance.choice(machine.disks)
    scene.site.admin("add", _plug_in(scene, machine))
    scene.site.admin("remove", scene.site.server_on(machine, old)["id"], on=_any_mount(scene))
    _pull_out(scene, machine, old)


def reshape(scene: Scene) -> None:
    level = 5 if scene.site.status()["level"] == 6 else 6
    scene.site.admin("reshape", "--level", level, on=_any_mount(scene))


def compact(scene: Scene) -> None:
    scene.site.admin(scene.chance.choice(["compact", "compact", "trim"]), on=_any_mount(scene))


def change_key(scene: Scene) -> None:
    site, new = scene.site, scene.site.home / "new.key"
    site.admin("keygen", new)
    site.admin("change-key", "--volume-key-file", new, on=_any_mount(scene))
    new.replace(site.volume_key)


def settings(scene: Scene) -> None:
    codec = scene.chance.choice(["lz4", "zstd"])
    scene.site.admin("set", "compression", codec, on=_any_mount(scene))
    found = scene.site.admin("get", on=_any_mount(scene))["settings"]["compression"]
    _require(found == codec, "all mounts have the new setting")
    _require(not scene.site.admin("upgrade")["added"], "the volume has every feature")


def remount(scene: Scene) -> None:
    machine = scene.victim()
    scene.site.admin("hand-over", machine.mount_point)
    with scene.model.held():
        scene.site.admin("unmount", on=machine.mount_point)
        scene.site.start_mount(machine)


CHORES = [
    snapshots, rollback_of_a_folder, rollback, replicate, promote, send, undelete, quotas,
    file_tools, corrupt_block, scrub, offline, replace, add_and_remove, reshape, compact,
    change_key, settings, remount,
]
