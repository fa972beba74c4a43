"""Programs that work a filesystem and check it themselves. Each function is one pass."""

import itertools
import shutil
import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from commands import Failure, run
from prepare import REPOSITORY

# Of stress-ng's filesystem class, those that stay in the directory they are given.
STRESSORS = """access chdir chmod chown copy-file dentry dir dirdeep dirmany fallocate fcntl
filename flock fpunch hdd inotify iomix link locka lockf lockofd mknod rename symlink sync-file
touch utime xattr""".split()
STRESS_LIMITS = """--chdir-dirs 256 --copy-file-bytes 128M --dirdeep-inodes 5000
--fallocate-bytes 64M --hdd-bytes 64M --iomix-bytes 64M --sync-file-bytes 64M""".split()
COMMITS, ACCOUNTS = 200, 1000


def fsx(directory: Path, number: int) -> None:
    settings = REPOSITORY / "tests/conformance/fsx.toml"
    run("fsx", "-f", settings, "-N", 2000, "-S", number + 1, "-P", directory, directory / "file")


def git(directory: Path, number: int) -> None:
    """Keeps one repository from pass to pass, with a tree that changes all over."""
    def do(*words: object) -> str:
        identity = ["-c", "user.name=soak", "-c", "user.email=soak@localhost"]
        return run("git", *identity, *words, cwd=directory)

    do("init")
    shutil.copytree(REPOSITORY / "raid5-core/src", directory / "src", dirs_exist_ok=True)
    for path in itertools.islice(directory.glob("src/*/*"), number % 5, None, 5):
        if path.is_file():
            path.write_text(f"{path.read_text()}// {number}\n")
    do("add", "--all")
    do("commit", "--message", number)
    do("clone", "--no-hardlinks", ".", "clone")
    run("diff", "--recursive", "src", "clone/src", cwd=directory)
    shutil.rmtree(directory / "clone")
    do("gc")
    do("fsck", "--full", "--strict")
    if int(do("rev-list", "--count", "HEAD")) != number + 1:
        raise Failure("git has lost a commit")


def sqlite(directory: Path, number: int) -> None:
    with closing(sqlite3.connect(directory / "db")) as database:
        database.execute(f"pragma journal_mode = {'wal' if number % 2 else 'delete'}")
        database.execute("create table if not exists t (id integer primary key, count, filler)")
        for commit in range(number * COMMITS, (number + 1) * COMMITS):
            with database:
                database.execute(
                    "insert into t values (?, 1, randomblob(3000)) on conflict do "
                    "update set count = count + 1, filler = excluded.filler",
                    [commit * 7 % ACCOUNTS],
                )
        queries = ["pragma integrity_check", "select sum(count) from t"]
        found = [database.execute(query).fetchone()[0] for query in queries]
    if found != ["ok", (number + 1) * COMMITS]:
        raise Failure(f"after {(number + 1) * COMMITS} commits, SQLite finds {found}")


def stress_ng(directory: Path, number: int) -> None:
    run("stress-ng", f"--{STRESSORS[number % len(STRESSORS)]}", 1, "--timeout", 5, "--verify",
        "--temp-path", directory, *STRESS_LIMITS, cwd=directory)


PROGRAMS: dict[str, Callable[[Path, int], None]] = {
    "fsx": fsx,
    "git": git,
    "SQLite": sqlite,
    "stress-ng": stress_ng,
}
