"""Set-up time, draw time and total time, at the paper's k=5 and M=40."""

from functools import cache, partial

from matplotlib.figure import Figure
from torch import Tensor

from torch_coredpp import CoreDPP
from torch_coredpp.evaluation.baselines import MCDPP, NystromDPP

from ..timing import seconds
from .charts import Point, grid, panel, with_legend

K, SIZE = 5, 40
SET_UPS = {
    "CoreDpp": lambda rows, seed: CoreDPP(K, SIZE, core_rule="volume", seed=seed).fit(rows),
    "medoid (default)": lambda rows, seed: CoreDPP(K, SIZE, seed=seed).fit(rows),
    "NysStoch": lambda rows, seed: NystromDPP(rows, K, SIZE, seed=seed),
    "MCDPP": lambda rows, seed: MCDPP(rows, K, seed=seed),
}
SINGLE_DRAWS = 20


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


def times(large: dict[str, Tensor], small: dict[str, Tensor], quick: bool) -> Figure:
    seeds, draws = (range(2), [1, 10]) if quick else (range(5), [1, 10, 100, 1000, 10_000])
    figure, axes = grid(len(large), 3)
    for (set_up, draw, total), name, small_name in zip(axes, large, small, strict=True):
        counts = (
            [6000, 7000, 8000, 9000, 10_000] if name == "GENES" else [6000, 10_000, 15_000, 20_000]
        )
        counts, few = ([100, 200], 100) if quick else (counts, 5000)
        at = cache(lambda count, rows=large[name]: Timings(rows[:count], seeds))
        Timings(large[name][: counts[0]], range(1))  # The first use of each routine is slow.
        panel(set_up, f"{name}: set-up", ("N", "seconds"), counts, lambda n, at=at: at(n).set_up)
        panel(
            draw,
            f"{name}: a single draw",
            ("N", "milliseconds"),
            counts,
            lambda n, at=at: at(n).single_draw(),
        )
        rows = small[small_name][:few]
        panel(
            total,
            f"{small_name}, N={len(rows):,}: in all",
            ("draws", "seconds"),
            draws,
            Timings(rows, seeds).total,
        )
        set_up.set_ylim(0, None)
        draw.set_yscale("log")
        total.set(xscale="log", yscale="log")
    return with_legend(figure)
