"""Tables of results, as Markdown and as JSON."""

import os
from dataclasses import dataclass, field

from options import Options


@dataclass(frozen=True)
class Figure:
    """A number for scripts, and how it is shown to people."""

    value: float
    template: str = "{:,.0f}"

    def __str__(self) -> str:
        return self.template.format(self.value)


Cell = str | Figure


def times(ratio: float) -> Figure:
    return Figure(ratio, "{:,.2f}x")


def percent(ratio: float) -> Figure:
    return Figure(ratio, "{:.0%}")


def verdict(met: bool) -> str:
    return "yes" if met else "NO"


def against_limit(what: str, figure: Figure, limit: float) -> dict[str, Cell]:
    """A row for a figure that is meant to stay at or below a limit."""
    return {
        "figure": what,
        "measured": figure,
        "limit": Figure(limit, figure.template),
        "met": verdict(figure.value <= limit),
    }


def without_limit(what: str, figure: Figure) -> dict[str, Cell]:
    return {"figure": what, "measured": figure, "limit": "", "met": ""}


@dataclass
class Table:
    title: str
    note: str = ""
    # Every row has the same keys, which head the columns.
    rows: list[dict[str, Cell]] = field(default_factory=list)

    def as_markdown(self) -> str:
        first = self.rows[0]
        rules = ["--:" if isinstance(cell, Figure) else "---" for cell in first.values()]
        body = [[str(cell) for cell in row.values()] for row in self.rows]
        grid = "\n".join(f"| {' | '.join(line)} |" for line in [list(first), rules, *body])
        return f"### {self.title}\n\n{grid}\n\n{self.note}".rstrip()

    def as_json(self) -> dict[str, object]:
        rows = [
            {key: cell.value if isinstance(cell, Figure) else cell for key, cell in row.items()}
            for row in self.rows
        ]
        return {"title": self.title, "note": self.note, "rows": rows}


def describe_run(options: Options) -> str:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    cores = len(os.sched_getaffinity(0))
    rounds = "One round" if options.rounds == 1 else f"Medians of {options.rounds} rounds"
    caveat = "" if options.sizes.cold else " With --quick, the figures mean nothing."
    return f"{rounds} on {cores} cores, {memory:.0f} GiB, Linux {os.uname().release}.{caveat}"
