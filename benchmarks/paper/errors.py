"""Total variation from the true k-DPP: exact on synthetic data, and estimated on real data."""

from collections import defaultdict
from functools import cache, partial

import torch
from matplotlib.figure import Figure
from torch import Tensor

from examples.tables import mean_and_error, print_table
from torch_coredpp import KDPP, CoreDPP
from torch_coredpp.evaluation import paper_bounds, total_variation
from torch_coredpp.evaluation.baselines import KMeansDPP, NystromDPP, Uniform

from ..draws.accuracy import Truth, generator
from .charts import Point, grid, panel, with_legend

VARIANTS = {
    "CoreDpp": {"core_rule": "volume"},
    "CoreDpp-r": {"core_rule": "volume", "init": "random"},
    "CoreDpp-z": {"core_rule": "match"},
    "medoid (default)": {},
}


def gaussians(count: int, groups: int, norm: float, seed: int) -> Tensor:
    """Unit-variance clusters in 30 dimensions around means of length `norm`, then of one length."""
    means, noise = (
        torch.randn(groups + count, 30, generator=generator(seed)).double().split([groups, count])
    )
    rows = (norm * torch.nn.functional.normalize(means))[torch.arange(count) % groups] + noise
    return torch.nn.functional.normalize(rows)


def synthetic_fit(rows: Tensor, seed: int, **options: object) -> CoreDPP:
    return CoreDPP(4, 10, kernel="linear", neighbors=3, seed=seed, **options).fit(rows)


def synthetic_point(count: int, seeds: range, groups: int, norm: float) -> Point:
    point = defaultdict(list)
    for seed in seeds:
        rows = gaussians(count, groups, norm, seed)
        truth = KDPP(rows @ rows.T, 4)
        samplers = {
            "uniform": Uniform(count, 4),
            "K++": KMeansDPP(rows, 4, 10, kernel="linear", seed=seed),
            **{name: synthetic_fit(rows, seed, **options) for name, options in VARIANTS.items()},
        }
        for name, sampler in samplers.items():
            point[name].append(total_variation(sampler, truth).value)
    return point


def synthetic(quick: bool) -> Figure:
    count, seeds = (20, range(2)) if quick else (60, range(5))
    all_groups, norms = ([5], [5, 40]) if quick else ([5, 10, 15], [5, 10, 20, 40, 80])
    figure, (axes,) = grid(1, len(all_groups))
    for ax, groups in zip(axes, all_groups, strict=True):
        labels = ("norm of the means", "total variation")
        panel(
            ax, f"{groups} clusters", labels, norms, partial(synthetic_point, count, seeds, groups)
        )
        ax.set(xscale="log", ylim=(0, None))
        ax.set_xticks(norms, map(str, norms))
        ax.minorticks_off()
    print_analysis(count, seeds, norms)
    return with_legend(figure)


def print_analysis(count: int, seeds: range, norms: list[int]) -> None:
    def bounds_row(norm: int) -> list[object]:
        rows = gaussians(count, 10, norm, 0)
        dpp = synthetic_fit(rows, 0, core_rule="volume")
        bounds = paper_bounds(dpp, rows)
        values = [bounds.nonsingularity.value, bounds.distortion, bounds.normalizer_ratio]
        values += [total_variation(dpp, rows).value, bounds.theorem3_as_printed, bounds.theorem3]
        return [norm, *(f"{value:.3g}" for value in values)]

    def after(passes: int | None, init: str, seed: int) -> float:
        rows = gaussians(count, 10, 20, seed)
        dpp = synthetic_fit(rows, seed, core_rule="volume", init=init, passes=passes)
        return total_variation(dpp, rows).value

    print_table(
        "The paper's bound, 10 clusters, one seed",
        [
            "Norm",
            "δ",
            "ε",
            "Z_C/Z",
            "Total variation",
            "Theorem 3 as printed",
            "Theorem 3, rigorous",
        ],
        map(bounds_row, norms),
    )
    print_table(
        "Total variation by passes, 10 clusters, norm 20",
        ["Start", "0", "1", "2", "until still"],
        (
            [
                init,
                *(mean_and_error(after(n, init, seed) for seed in seeds) for n in (0, 1, 2, None)),
            ]
            for init in ("kmeans++", "random")
        ),
    )


def real_point(truth: Truth, size: int, seeds: range) -> Point:
    point = defaultdict(list)
    for seed in seeds:
        arguments = (truth.embeddings, truth.k, size)
        options = {"kernel": truth.kernel, "seed": seed}
        samplers = {
            "uniform": truth.uniform,
            "K++": KMeansDPP(*arguments, **options),
            "NysStoch": NystromDPP(*arguments, **options),
            "CoreDpp": truth.fit(size, seed, core_rule="volume"),
            "medoid (default)": truth.fit(size, seed),
        }
        samplers["corrected (ours)"] = samplers["medoid (default)"].corrected(truth.embeddings)
        for name, sampler in samplers.items():
            point[name].append(truth.distance(sampler, seed))
    return point


def real(data: dict[str, Tensor], quick: bool) -> Figure:
    count, draws, seeds = (200, 100, range(2)) if quick else (2000, 10_000, range(5))
    sizes, ks = ([20, 40], [2, 6]) if quick else ([20, 40, 60, 80, 100], [2, 4, 6, 8])
    figure, axes = grid(len(data), 2)
    for (by_size, by_k), (name, rows) in zip(axes, data.items(), strict=True):
        truth = cache(partial(Truth, rows[:count], draws=draws))
        point = cache(lambda k, size, truth=truth: real_point(truth(k), size, seeds))
        panel(by_size, f"{name}, k=6", ("M", "total variation"), sizes, partial(point, 6))
        panel(
            by_k,
            f"{name}, M={sizes[-1]}",
            ("k", "total variation"),
            ks,
            partial(point, size=sizes[-1]),
        )
        for ax in (by_size, by_k):
            ax.set_ylim(0, None)
    return with_legend(figure)
