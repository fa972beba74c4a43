"""A growing set of empty files, in one directory or in a tree, to time operations among."""

import os
import random
from pathlib import Path

FILES_A_LEAF = 100
LEAVES_A_BRANCH = 100
# Odd, so that multiplying by it permutes 32-bit numbers: names are unique, and not in order.
SCATTER = 0x9E37_79B1


class Population:
    """Paths are strings, as pathlib would add several microseconds to each timed call."""

    def __init__(self, root: Path, as_tree: bool) -> None:
        root.mkdir()
        self.root = root
        self._as_tree = as_tree
        self._paths: list[str] = []
        self._names_given = 0
        self._random = random.Random(5)

    def __len__(self) -> int:
        return len(self._paths)

    def _directory(self, position: int) -> str:
        if not self._as_tree:
            return str(self.root)
        leaf = position // FILES_A_LEAF
        return f"{self.root}/d{leaf // LEAVES_A_BRANCH}/e{leaf}"

    def _new_path(self, directory: str) -> str:
        self._names_given += 1
        self._paths.append(f"{directory}/file-{self._names_given * SCATTER % 2**32:08x}")
        return self._paths[-1]

    def grow_to(self, count: int) -> None:
        for position in range(len(self), count):
            directory = self._directory(position)
            if self._as_tree and position % FILES_A_LEAF == 0:
                os.makedirs(directory)
            # The quickest way to an empty file: there is nothing to open or close.
            os.mknod(self._new_path(directory))

    def to_create(self, count: int) -> list[str]:
        """New paths in random directories. The caller must create them."""
        return [self._new_path(os.path.dirname(path)) for path in self.sample(count)]

    def sample(self, count: int) -> list[str]:
        return self._random.sample(self._paths, count)

    def to_remove(self, count: int) -> list[str]:
        """Random paths, which the caller must remove."""
        doomed = self.sample(count)
        lookup = set(doomed)
        self._paths = [path for path in self._paths if path not in lookup]
        return doomed
