"""Panels of curves, each also printed as a table."""

import statistics
from collections.abc import Callable, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from examples.tables import print_table, standard_error

# For each method, its result under each seed.
Point = dict[str, list[float]]

STYLES = {
    "uniform": ("0.45", "."),
    "K++": ("tab:orange", "v"),
    "NysStoch": ("tab:green", "^"),
    "MCDPP": ("tab:brown", "P"),
    "CoreDpp": ("tab:blue", "o"),
    "CoreDpp-r": ("tab:cyan", "x"),
    "CoreDpp-z": ("tab:purple", "+"),
    "medoid (default)": ("tab:red", "s"),
    "corrected (ours)": ("black", "*"),
}


def grid(rows: int, columns: int) -> tuple[Figure, Sequence[Sequence[Axes]]]:
    figure = Figure(figsize=(max(3.6 * columns, 7), 2.9 * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def panel(
    ax: Axes,
    title: str,
    labels: tuple[str, str],
    xs: Sequence[float],
    measure: Callable[[float], Point],
) -> None:
    """Draw each method's mean, with bars of two standard errors."""
    points, rows = [measure(x) for x in xs], []
    for name in points[0]:
        means = [statistics.fmean(point[name]) for point in points]
        errors = [2 * standard_error(point[name]) for point in points]
        colour, marker = STYLES[name]
        ax.errorbar(
            xs, means, errors, label=name, color=colour, marker=marker, ms=4, capsize=2, lw=1.2
        )
        rows.append([name, *(f"{mean:.3g}" for mean in means)])
    ax.set(title=title, xlabel=labels[0], ylabel=labels[1])
    ax.grid(alpha=0.3)
    print_table(f"{title}: {labels[1]}", [labels[0], *xs], rows)


def with_legend(figure: Figure) -> Figure:
    entries = {}
    for ax in figure.axes:
        handles, names = ax.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=6 if figure.get_figwidth() > 8 else 3,
        frameon=False,
    )
    return figure
