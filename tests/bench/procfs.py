"""Counters that the kernel keeps. Sizes are in bytes."""

import os
from pathlib import Path

from sizes import KIB

TRANSMITTED_BYTES_COLUMN = 8


def _numbers(path: str, label: str) -> list[str]:
    """The words after `label:` in a file of such lines."""
    lines = (line.partition(":") for line in Path(path).read_text().splitlines())
    return next(rest.split() for name, _, rest in lines if name.strip() == label)


def loopback_traffic() -> int:
    """Both directions, with TCP and IP headers, in this network namespace."""
    return int(_numbers("/proc/net/dev", "lo")[TRANSMITTED_BYTES_COLUMN])


def written_to_disk(pid: int) -> int:
    return int(_numbers(f"/proc/{pid}/io", "write_bytes")[0])


def descriptors(pid: int) -> int:
    return len(os.listdir(f"/proc/{pid}/fd"))


def memory(pid: int) -> int:
    return int(_numbers(f"/proc/{pid}/status", "VmRSS")[0]) * KIB


def peak_memory(pid: int) -> int:
    """The most that the process has ever had resident."""
    return int(_numbers(f"/proc/{pid}/status", "VmHWM")[0]) * KIB
