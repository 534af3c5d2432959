"""Set-up time, draw time and total time, at the paper's k=5 and M=40."""

from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_coredpp import CoreDPP
from torch_coredpp.evaluation.baselines import MCDPP, NystromDPP

from ..measuring.timing import seconds
from .charts import Point, grid, panel, with_legend

K, SIZE = 5, 40
SET_UPS = {
    "CoreDpp": lambda rows, seed: CoreDPP(K, SIZE, core_rule="volume", seed=seed).fit(rows),
    "medoid (default)": lambda rows, seed: CoreDPP(K, SIZE, seed=seed).fit(rows),
    "NysStoch": lambda rows, seed: NystromDPP(rows, K, SIZE, seed=seed),
    "MCDPP": lambda rows, seed: MCDPP(rows, K, seed=seed),
}
COUNTS = {
    "Fashion-MNIST": [6000, 10_000, 15_000, 20_000],
    "GENES": [6000, 7000, 8000, 9000, 10_000],
}
SINGLE_DRAWS = 100


class Timings:
    """Every method set up on `rows` under each seed. As in the paper, MCDPP's diagnosis is free."""

    def __init__(self, rows: Tensor, seeds: range) -> None:
        self.samplers = {name: [] for name in SET_UPS}
        self.set_up = {name: [] for name in SET_UPS if name != "MCDPP"}
        for seed in seeds:
            for name, set_up in SET_UPS.items():
                made = self.samplers[name]
                time = seconds(lambda: made.append(set_up(rows, seed)))  # noqa: B023
                self.set_up.get(name, []).append(time)

    def single_draw(self) -> Point:
        return {
            name: [
                1000 * sum(seconds(s.sample) for _ in range(SINGLE_DRAWS)) / SINGLE_DRAWS
                for s in made
            ]
            for name, made in self.samplers.items()
        }

    def total(self, draws: int) -> Point:
        return {
            name: [
                self.set_up.get(name, [0] * len(made))[seed]
                + seconds(partial(sampler.sample, draws))
                for seed, sampler in enumerate(made)
            ]
            for name, made in self.samplers.items()
        }


def plot_by_count(set_up: Axes, draw: Axes, name: str, rows: Tensor, quick: bool) -> None:
    counts = [100, 200] if quick else COUNTS[name]
    Timings(rows[: counts[0]], range(1))  # The first use of each routine is slow.
    at = {count: Timings(rows[:count], range(2 if quick else 5)) for count in counts}
    panel(set_up, f"{name}: set-up", ("N", "seconds"), counts, lambda n: at[n].set_up)
    labels = ("N", "milliseconds")
    panel(draw, f"{name}: a single draw", labels, counts, lambda n: at[n].single_draw())
    set_up.set_ylim(0, None)
    draw.set_yscale("log")
    draw.set_ylim(min(0.1, draw.get_ylim()[0]), max(10, draw.get_ylim()[1]))


def plot_by_draws(ax: Axes, name: str, rows: Tensor, quick: bool) -> None:
    rows, seeds = (rows[:100], range(2)) if quick else (rows[:5000], range(5))
    draws = [1, 10] if quick else [1, 10, 100, 1000, 10_000]
    title = f"{name}, N={len(rows):,}: in all"
    panel(ax, title, ("draws", "seconds"), draws, Timings(rows, seeds).total)
    ax.set(xscale="log", yscale="log")


def times(large: dict[str, Tensor], small: dict[str, Tensor], quick: bool) -> Figure:
    figure, axes = grid(len(large), 3)
    for (set_up, draw, total), many, few in zip(axes, large.items(), small.items(), strict=True):
        plot_by_count(set_up, draw, *many, quick)
        plot_by_draws(total, *few, quick)
    return with_legend(figure)
