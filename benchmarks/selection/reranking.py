"""Re-ranking beside pyversity: relevance against topics covered on 20 Newsgroups, and speed."""

from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from pyversity import diversify
from torch import Tensor, nn

from examples import datasets, texts
from examples.tables import print_table
from torch_coredpp import rerank

from ..measuring.timing import race, versus

CANDIDATES, K = 100, 10
DIVERSITIES = (0, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 1)


def peer(strategy: str, rows: Tensor, scores: Tensor, diversity: float = 0.5) -> Tensor:
    pairs = zip(rows.numpy(), scores.numpy(), strict=True)
    return torch.tensor(
        np.array([diversify(*pair, K, strategy, diversity).indices for pair in pairs])
    ).long()


METHODS = {
    "rerank": lambda rows, scores, diversity: rerank(rows, scores, K, diversity=diversity),
    "pyversity DPP": partial(peer, "dpp"),
    "pyversity MMR": partial(peer, "mmr"),
}


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    corpus, labels = texts.labelled(options, "20 Newsgroups")
    count = 4 if options.quick else 256
    queries = texts.labelled(options, "20 Newsgroups", train=False)[0][:count]
    scores, found = (queries @ corpus.T).topk(CANDIDATES)
    rows, topics = corpus[found], labels[found]

    def point(picks: Tensor) -> tuple[float, float]:
        covered = nn.functional.one_hot(topics.gather(1, picks)).amax(1).sum(1)
        return float(covered.float().mean()), float(scores.gather(1, picks).mean())

    curves = {
        name: [point(method(rows, scores, d)) for d in DIVERSITIES]
        for name, method in METHODS.items()
    }
    print_table(
        f"Topics among {K} picks / their mean cosine with the query, {len(queries)} queries",
        ["diversity", *curves],
        (
            [d, *("{:.2f} / {:.3f}".format(*curve[place]) for curve in curves.values())]
            for place, d in enumerate(DIVERSITIES)
        ),
    )
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    ax = figure.subplots()
    for (name, curve), style in zip(curves.items(), ("o-", "x--", "s:"), strict=True):
        ax.plot(*zip(*curve, strict=True), style, label=name, ms=5)
    for d in (0, 0.5, 0.8, 1):
        ax.annotate(
            f"diversity={d}",
            curves["rerank"][DIVERSITIES.index(d)],
            (-4, -14),
            textcoords="offset points",
            ha="right",
            color="C0",
            size=9,
        )
    ax.set(xlabel=f"Newsgroups among the {K} picks", ylabel="Mean cosine with the query")
    ax.margins(0.27, 0.12)
    ax.legend(frameon=False, loc="lower left")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "reranking.png", dpi=110)

    batched, single, theirs = race(
        lambda: rerank(rows, scores, K),
        lambda: [rerank(*pair, K) for pair in zip(rows, scores, strict=True)],
        lambda: peer("dpp", rows, scores),
        rounds=1 if options.quick else 15,
    )
    print_table(
        f"{len(rows)} queries of {CANDIDATES} × {rows.shape[2]}, k={K}",
        ["Work", "rerank", "A loop over pyversity", "Ratio"],
        [versus("All at once", batched, theirs), versus("One at a time", single, theirs)],
    )


if __name__ == "__main__":
    main()
