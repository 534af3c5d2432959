"""Forty cores, and the members of the first two parts."""

from matplotlib.figure import Figure
from torch import Tensor

from torch_coredpp import CoreDPP
from torch_coredpp.evaluation import plot_cores, plot_part


def cores_and_parts(images: Tensor) -> Figure:
    figure = Figure(figsize=(8.8, 5.2), layout="constrained")
    for row, rule in zip(figure.subfigures(2), ("volume", "medoid"), strict=True):
        dpp = CoreDPP(6, 40, core_rule=rule, seed=0).fit(images)
        cores, *parts = row.subplots(1, 3, gridspec_kw={"wspace": 0.15})
        plot_cores(dpp, images, ax=cores)
        for part, ax in enumerate(parts):
            plot_part(dpp, images, part, limit=42, ax=ax)
        row.supylabel(f'core_rule="{rule}"')
    return figure
