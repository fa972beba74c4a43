"""Runs other programs, and waits for what they do."""

import shlex
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

PATIENCE_SECONDS = 60
QUOTED_CHARACTERS = 2000


class Failure(Exception):
    """The benchmark cannot go on, for a reason that the message gives in full."""


def run(*command: object, cwd: Path | None = None, check: bool = True) -> str:
    """Returns the command's standard output."""
    words = [str(word) for word in command]
    # Files rather than pipes: a daemon that the command leaves behind may hold them open.
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        status = subprocess.call(words, cwd=cwd, stdin=subprocess.DEVNULL, stdout=out, stderr=err)
        out.seek(0)
        err.seek(0)
        if check and status != 0:
            said = (out.read() + err.read()).strip()[-QUOTED_CHARACTERS:]
            raise Failure(f"`{shlex.join(words)}` ended with status {status}:\n{said}")
        return out.read()


def succeeds(*command: object) -> bool:
    try:
        run(*command)
    except Failure:
        return False
    return True


def seconds_for(action: Callable[[], object]) -> float:
    start = time.monotonic()
    action()
    return time.monotonic() - start


def wait_until(
    condition: Callable[[], bool], what: str, seconds: int = PATIENCE_SECONDS, pause: float = 0.05
) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise Failure(f"waited {seconds} s in vain for {what}")
        time.sleep(pause)
