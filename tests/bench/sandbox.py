"""Calls a function in new mount, network and process namespaces, with a scratch directory.

Nothing that the function starts or mounts is seen from outside, and nothing outlives it: when
the first process of a process namespace ends, the kernel ends the rest and drops their mounts.
"""

import ctypes
import os
import pickle
import shutil
import signal
import tempfile
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeVar

from commands import Failure, run

STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
# A private tmpfs, for control sockets and for input that must not come from the disk under test.
MEMORY = Path("/run")
# The mount namespace that the sandbox was made from, in which its first process stays.
MACHINE_MOUNTS = Path("/proc/1/ns/mnt")

CLONE_NEWNS = 0x0002_0000
CLONE_NEWPID = 0x2000_0000
CLONE_NEWNET = 0x4000_0000
PR_SET_PDEATHSIG = 1
OUTCOME_FILE = "outcome"

T = TypeVar("T")


def _libc(function: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments) != 0:
        reason = os.strerror(ctypes.get_errno())
        raise Failure(f"cannot set up namespaces: {function}: {reason}")


def _fork_into_process_namespace() -> int:
    with open("/proc/self/ns/pid") as own:
        _libc("unshare", CLONE_NEWPID)
        child = os.fork()
        if child != 0:
            # Or later children would be born into that namespace too.
            _libc("setns", own.fileno(), CLONE_NEWPID)
    return child


def _isolate() -> None:
    _libc("unshare", CLONE_NEWNS | CLONE_NEWNET)
    run("mount", "--make-rprivate", "/")
    run("mount", "-t", "proc", "proc", "/proc")
    run("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", MEMORY)
    # This namespace's copy of somebody's volume would keep its daemon from ever unmounting.
    run("umount", "--all", "--lazy", "--types", "fuse.raid5", check=False)
    run("ip", "link", "set", "lo", "up")


def _work(function: Callable[[Path], object], scratch: Path) -> None:
    try:
        _isolate()
        outcome = function(scratch)
    except Failure as failure:
        outcome = failure
    (scratch / OUTCOME_FILE).write_bytes(pickle.dumps(outcome))


def _be_init(function: Callable[[Path], object], scratch: Path) -> NoReturn:
    """Reaps orphaned daemons until a child has done the work."""
    try:
        _libc("prctl", PR_SET_PDEATHSIG, signal.SIGKILL)
        # Out of the terminal's reach: Ctrl-C is for the parent, which ends everything at once.
        os.setsid()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        worker = os.fork()
        if worker == 0:
            _work(function, scratch)
        else:
            while os.wait()[0] != worker:
                pass
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(0)


def _supervise(init: int) -> None:
    try:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        # Left unreaped, so that its number is still its own below.
        os.waitid(os.P_PID, init, os.WEXITED | os.WNOWAIT)
    finally:
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        os.kill(init, signal.SIGKILL)
        os.waitpid(init, 0)


def call(function: Callable[[Path], T], parent: Path) -> T:
    # Signals get through only while waiting, so that none can cut the cleaning short.
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    scratch = Path(tempfile.mkdtemp(prefix="raid5-bench-", dir=parent))
    try:
        init = _fork_into_process_namespace()
        if init == 0:
            _be_init(function, scratch)
        _supervise(init)
        if not (scratch / OUTCOME_FILE).exists():
            raise Failure("a section ended without a result")
        outcome: T | Failure = pickle.loads((scratch / OUTCOME_FILE).read_bytes())
    finally:
        shutil.rmtree(scratch)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    if isinstance(outcome, Failure):
        raise outcome
    return outcome
