"""Medians with their spread, as Markdown tables."""

import statistics
from collections.abc import Iterable, Sequence


def number(value: float) -> str:
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"


def median(values: Iterable[float]) -> str:
    return number(statistics.median(values))


def spread(values: Iterable[float]) -> str:
    """The median, then the least and the most."""
    ordered = sorted(values)
    return f"{median(ordered)} ({number(ordered[0])} to {number(ordered[-1])})"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    print("", lines[0], "|---" * len(header) + "|", *lines[1:], sep="\n", flush=True)
