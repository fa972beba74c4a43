"""Random changes through all the mounts, which are also made to a model in memory."""

import os
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from commands import Failure, run
from sizes import KIB, MIB

FOLDER = "model"
NAMES = [f"{folder}/{number}" for folder in "abc" for number in range(15)]
LENGTHS = [100, 3 * KIB, 20 * KIB, 300 * KIB, 3 * MIB]
LARGEST = 6 * MIB
WORDS = [f"word{number} ".encode() for number in range(200)]

Files = dict[str, bytes]


@dataclass
class Change:
    text: str
    # It can be made again, with the same result, from any point at which it was cut short.
    make: Callable[[Path], None]
    # What it leaves under each name that it touches.
    leaves: dict[str, bytes | None]


def _overlaid(old: bytes, offset: int, data: bytes) -> bytes:
    return old[:offset].ljust(offset, b"\0") + data + old[offset + len(data):]


@contextmanager
def _opened(path: Path, flags: int = os.O_RDWR | os.O_CREAT) -> Iterator[int]:
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _write(files: Files, name: str, chance: random.Random) -> Change:
    old, length = files.get(name, b""), chance.randint(1, chance.choice(LENGTHS))
    offset = min(chance.choice([0, len(old), chance.randint(0, len(old) + 9 * KIB)]), LARGEST)
    if chance.randrange(3):
        data = b"".join(chance.choices(WORDS, k=length // 6 + 1))[:length]
    else:
        data = chance.randbytes(length)

    def make(root: Path) -> None:
        with _opened(root / name) as file:
            if os.pwrite(file, data, offset) != length:
                raise Failure("the write was short")

    return Change(f"write {length} at {offset}", make, {name: _overlaid(old, offset, data)})


def _truncate(files: Files, name: str, chance: random.Random) -> Change:
    size = chance.randint(0, min(len(files[name]) * 5 // 4, LARGEST))
    left = files[name][:size].ljust(size, b"\0")
    return Change(f"truncate to {size}", lambda root: os.truncate(root / name, size), {name: left})


def _punch(files: Files, name: str, chance: random.Random) -> Change:
    old = files[name]
    offset, length = chance.randint(0, len(old)), chance.randint(1, chance.choice(LENGTHS))

    def make(root: Path) -> None:
        run("fallocate", "--punch-hole", "--offset", offset, "--length", length, root / name)

    left = _overlaid(old, offset, bytes(length))[:len(old)]
    return Change(f"punch {length} at {offset}", make, {name: left})


def _another(name: str, chance: random.Random) -> str:
    return chance.choice([other for other in NAMES if other != name])


def _copy(files: Files, name: str, chance: random.Random) -> Change:
    to = _another(name, chance)

    def make(root: Path) -> None:
        run("cp", root / name, root / to)

    return Change(f"copy to {to}", make, {to: files[name]})


def _rename(files: Files, name: str, chance: random.Random) -> Change:
    to = _another(name, chance)

    def make(root: Path) -> None:
        if (root / name).exists():
            os.rename(root / name, root / to)

    return Change(f"rename to {to}", make, {to: files[name], name: None})


def _remove(_files: Files, name: str, _chance: random.Random) -> Change:
    return Change("remove", lambda root: (root / name).unlink(missing_ok=True), {name: None})


def _compare(path: Path, expected: bytes | None) -> None:
    found = path.read_bytes() if path.exists() else None
    if found is None or expected is None:
        if found is not expected:
            raise Failure(f"{path} {'is missing' if found is None else 'has come back'}")
    elif found != expected:
        same = len(os.path.commonprefix([found, expected]))
        raise Failure(f"{path} differs from byte {same}: {len(found)} bytes for {len(expected)}")


def compare(tree: Path, files: Files) -> None:
    """`tree` is a mount or a snapshot."""
    root = tree / FOLDER
    names = sorted(str(path.relative_to(root)) for path in root.glob("*/*"))
    if names != sorted(files):
        raise Failure(f"{root} differs in these names: {set(names) ^ set(files)}")
    for name, content in files.items():
        _compare(root / name, content)


class Model:
    """Each change is made on one mount, and then read on another."""

    def __init__(self, mounts: list[Path], chance: random.Random) -> None:
        self._files: Files = {}
        self._mounts = mounts
        self._chance = chance
        self._turn = threading.RLock()
        self._calm = threading.Event()
        self._calm.set()
        self._struck: Path | None = None
        self._is_fatal = False
        for name in NAMES:
            (mounts[0] / FOLDER / name).parent.mkdir(parents=True, exist_ok=True)

    @contextmanager
    def held(self) -> Iterator[Files]:
        """No other thread makes a change meanwhile. The caller keeps the model in step."""
        with self._turn:
            yield self._files

    @contextmanager
    def striking(self, mount: Path, is_fatal: bool) -> Iterator[None]:
        """The last changes of that mount show late, and if it dies only those that were synced."""
        with self._turn:
            self._calm.clear()
            self._struck, self._is_fatal = mount, is_fatal
        try:
            yield
        finally:
            self._struck = None
            self._calm.set()

    def change_something(self) -> None:
        with self._turn:
            name, chance = self._chance.choice(NAMES), self._chance
            kinds = [_write] * 6 + [_truncate, _punch, _copy, _rename, _remove]
            kind = chance.choice(kinds) if name in self._files else _write
            change = kind(self._files, name, chance)
            writer, reader = chance.sample(self._mounts, 2)
            try:
                self._make(change, writer, reader)
            except (OSError, Failure) as error:
                raise Failure(f"{name} on {writer.name}: {change.text}: {error}")
            for touched, content in change.leaves.items():
                if content is None:
                    del self._files[touched]
                else:
                    self._files[touched] = content

    def _make(self, change: Change, writer: Path, reader: Path) -> None:
        struck, is_made, is_synced = self._struck, False, False
        try:
            change.make(writer / FOLDER)
            is_made = True
            if self._chance.randrange(2):
                self._sync(writer)
                is_synced = True
            self._check(change, reader)
        except (OSError, Failure):
            is_in_doubt = writer == struck and not is_synced and (is_made or self._is_fatal)
            is_unread = reader == struck and is_made and self._is_fatal
            if not (is_in_doubt or is_unread):
                raise
            self._calm.wait()
            if is_in_doubt and self._is_fatal:
                change.make(writer / FOLDER)
            self._sync(writer)
            self._check(change, reader)

    def _sync(self, mount: Path) -> None:
        with _opened(mount / FOLDER, os.O_DIRECTORY) as folder:
            os.fsync(folder)

    def _check(self, change: Change, mount: Path) -> None:
        for name, content in change.leaves.items():
            _compare(mount / FOLDER / name, content)
