"""Keeps the programs and the model at work, each on a thread of its own."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from commands import Failure
from soak.model import Model
from soak.programs import PROGRAMS

# Between passes, which also lets the thread that strikes have its turn at the model.
REST_SECONDS = 0.02


class Loads:
    def __init__(self, root: Path, model: Model) -> None:
        self.passes: Counter[str] = Counter()
        self._works: dict[str, Callable[[int], None]] = {
            "the model": lambda _: model.change_something()
        }
        for name, program in PROGRAMS.items():
            (root / name).mkdir()
            self._works[name] = partial(program, root / name)
        self._failures: list[str] = []
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []

    def start(self) -> None:
        self._stop.clear()
        self._threads = [
            threading.Thread(target=self._repeat, args=[name], daemon=True) for name in self._works
        ]
        for thread in self._threads:
            thread.start()

    def _repeat(self, name: str) -> None:
        try:
            while not self._stop.wait(REST_SECONDS):
                self._works[name](self.passes[name])
                self.passes[name] += 1
        except Exception as error:
            self._failures.append(f"{name}, pass {self.passes[name]}: {error}")
            self._stop.set()

    def go_on_for(self, seconds: float) -> None:
        self._stop.wait(seconds)
        if self._failures:
            raise Failure(self._failures[0])

    def finish(self) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join()
        self.go_on_for(0)

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.finish()
        yield
        self.start()
