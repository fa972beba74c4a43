"""How much work each measurement does."""

from dataclasses import dataclass, replace

KIB = 1 << 10
MIB = 1 << 20


@dataclass(frozen=True)
class Sizes:
    big_file_mib: int
    # For repair and for peak memory: several times any cache, and long enough to overlap with.
    huge_file_mib: int
    random_write_mib: int
    # The length of the workloads that run for a time rather than to an end.
    seconds: int
    # Longer than the daemon puts off a commit.
    settle_seconds: int
    tree_files: int
    synced_files: int
    files_before_crash: int
    few_files: int
    many_files: int
    sampled_files: int
    small_volume_files: int
    copied_file_mib: int
    snapshots: int
    # Whether to flush and drop the caches of the whole machine, which slows all else on it.
    cold: bool


FULL = Sizes(
    big_file_mib=1024,
    huge_file_mib=4096,
    random_write_mib=32,
    seconds=5,
    settle_seconds=8,
    tree_files=5000,
    synced_files=5000,
    files_before_crash=1000,
    few_files=100_000,
    many_files=1_000_000,
    sampled_files=5000,
    small_volume_files=1000,
    copied_file_mib=10 * 1024,
    snapshots=1000,
    cold=True,
)

QUICK = Sizes(
    big_file_mib=4,
    huge_file_mib=8,
    random_write_mib=1,
    seconds=1,
    settle_seconds=0,
    tree_files=40,
    synced_files=20,
    files_before_crash=5,
    few_files=100,
    many_files=300,
    sampled_files=20,
    small_volume_files=10,
    copied_file_mib=8,
    snapshots=10,
    cold=False,
)


def for_lab(sizes: Sizes) -> Sizes:
    """At most a quarter of the full sizes, as the home lab's disks and links are slow."""
    return replace(
        sizes,
        big_file_mib=min(sizes.big_file_mib, 256),
        random_write_mib=min(sizes.random_write_mib, 8),
        tree_files=min(sizes.tree_files, 1250),
    )
