"""Print results as Markdown tables."""

import math
import statistics
from collections.abc import Iterable, Sequence


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print each row as soon as it is ready."""
    print(f"\n{title}\n\n| {' | '.join(map(str, header))} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def standard_error(values: Sequence[float]) -> float:
    return statistics.stdev(values) / math.sqrt(len(values)) if len(values) > 1 else 0.0


def mean_and_error(values: Iterable[float], digits: int = 2, sign: str = "") -> str:
    """The mean of `values`, and its standard error."""
    values = list(values)
    return f"{statistics.fmean(values):{sign}.{digits}f} ± {standard_error(values):.{digits}f}"
