"""Speed beside DPPy, pyversity and a matrix product, on Fashion-MNIST, in one run."""

import argparse
import copy
import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from pyversity.strategies.dpp import dpp as pyversity_dpp
from torch import Tensor

from examples import datasets
from examples.tables import print_table
from torch_coredpp import KDPP, CoreDPP, select
from torch_coredpp.kernels import Cosine

from ..measuring.isolation import isolated
from ..measuring.peers import ExactPeer, PeerRBF, alpha_sampler
from ..measuring.timing import describe, race, seconds, show, versus

Rows = Iterator[list[str]]


def load(options: argparse.Namespace) -> Tensor:
    images = datasets.fashion_mnist(options)[0][: 600 if options.quick else None]
    return images.flatten(1).to(options.device)


def fit(rows: Tensor, k: int, size: int | None = None) -> CoreDPP:
    return CoreDPP(k, size, seed=0).to(rows.device).fit(rows)


def core_draws(rows: Tensor, rounds: int, quick: bool) -> Rows:
    cases = [
        (5, 40, 100_000, 1000),
        (64, 256, 4000, 50),
        (256, 1024, 200, 3),
        (5, 40, 1, 1),
        (64, 256, 1, 1),
    ]
    for k, size, many, few in [(5, 40, 10, 2)] if quick else cases:
        dpp = fit(rows, k, size)
        peer = ExactPeer(dpp.core_kernel.cpu().numpy(), k)
        calls = 3000 // k if many == 1 else 1
        jobs = partial(dpp.sample, many if many > 1 else ()), partial(peer.sample, few)
        ours, theirs = race(*(repeated(job, calls) for job in jobs), rounds=rounds)
        work = f"{f'{many:,} draws at once' if many > 1 else 'A single draw'}, k={k}, M={size:,}"
        yield versus(work, ours / many / calls, theirs / few / calls)


def full_kernel(rows: Tensor, rounds: int, quick: bool) -> Rows:
    k, draws, refined = (8, 10, 4) if quick else (64, 1000, 200)
    dpp, array, made = fit(rows, k), rows.cpu().double().numpy(), {}
    peer_kernel, true = PeerRBF(dpp.kernel.bandwidth), dpp.corrected(rows)
    peer_set_up = seconds(lambda: made.update(peer=ExactPeer(peer_kernel(array), k)))
    exact_set_up = seconds(lambda: made.update(ours=KDPP(dpp.kernel(*[rows.double()] * 2), k)))
    set_up, correction = race(partial(fit, rows, k), partial(dpp.corrected, rows), rounds=rounds)
    for name, start, sample, many in [
        ("Plain", set_up, dpp.sample, draws),
        ("Corrected", set_up + correction, true.sample, draws),
        ("`refine=4`", set_up, partial(dpp.sample, refine=4, embeddings=rows), refined),
        ("`KDPP`", exact_set_up, made["ours"].sample, refined),
    ]:
        bulk, single, theirs = race(
            partial(sample, many),
            repeated(sample, 5),
            partial(made["peer"].sample, 5),
            rounds=rounds,
        )
        pairs = (start, peer_set_up), (bulk / many, theirs / 5), (single / 5, theirs / 5)
        yield [name, *(cell for pair in pairs for cell in versus("", *pair)[1::2])]
    yield ["DPPy", show(peer_set_up), "", "", "", show(theirs / 5), ""]


def corrections(rows: Tensor, rounds: int, quick: bool) -> Rows:
    for k, draws, refined in [(8, 4, 2)] if quick else [(64, 1000, 200), (256, 100, 10)]:
        dpp, made = fit(rows, k), {}
        fitting, set_up, ours, theirs = race(
            partial(fit, rows, k),
            lambda dpp=dpp, made=made: made.update(true=dpp.corrected(rows)),
            lambda made=made, draws=draws: made["true"].sample(draws),
            partial(dpp.sample, refined, refine=4, embeddings=rows),
            rounds=rounds if k < 256 else 1,
        )
        work, *times = versus(f"k={k}", ours / draws, theirs / refined)
        yield [
            work,
            show(set_up),
            f"{set_up / fitting:.1f}",
            f"{made['true'].acceptance:.0%}",
            *times,
        ]


def repeated(job: Callable[[], object], calls: int) -> Callable[[], object]:
    return lambda: [job() for _ in range(calls)]


def fits(rows: Tensor, rounds: int, options: argparse.Namespace) -> Rows:
    dpp = fit(rows, 64, 256)
    cores = rows[dpp.cores].T.contiguous()
    drifted = rows + 0.05 * rows.std() * torch.randn_like(rows)
    copies = [copy.deepcopy(dpp) for _ in range(rounds)]
    paper = CoreDPP(64, 256, core_rule="volume", seed=0).to(rows.device)
    times = race(
        lambda: rows @ cores,
        lambda: fit(rows, 64, 256),
        lambda: copies.pop().rebuild(drifted),
        lambda: paper.fit(rows),
        rounds=rounds,
    )
    names = [
        "The float32 product of embeddings and cores",
        "Fit",
        "Rebuild after a drift",
        "Fit by the paper's rule",
    ]
    for name, time in zip(names, times, strict=True):
        memory = isolated(prepare_fit, options).memory if name == "Fit" else ""
        yield [name, show(time), f"{time / times[0]:.1f}", f"{time / times[1]:.2f}", memory]


def prepare_fit(options: argparse.Namespace) -> Callable[[], object]:
    return partial(fit, load(options), 64, 256)


def greedy(rows: Tensor, rounds: int, k: int) -> Rows:
    array, picks = rows.cpu().numpy(), {}
    times = race(
        lambda: picks.update(select=select(rows, k, method="greedy", kernel="cosine")),
        lambda: picks.update(
            pyversity=pyversity_dpp(array, np.ones(len(array)), k, diversity=1.0).indices.tolist()
        ),
        rounds=rounds,
    )
    for (name, items), time in zip(picks.items(), times, strict=True):
        log_det = Cosine()(*[rows[items].double()] * 2).logdet()
        yield [name, show(time), f"{times[1] / time:.1f}×", f"{log_det:.3f}"]


def prepare_alpha(
    options: argparse.Namespace, bandwidth: float, k: int, drawn: int
) -> Callable[[], object]:
    warnings.simplefilter("ignore")
    job = alpha_sampler(load(options).cpu().double().numpy(), bandwidth, k)
    for _ in range(drawn):
        job()
    return job


def alpha(rows: Tensor, rounds: int, options: argparse.Namespace) -> Rows:
    for k in (5,) if options.quick else (5, 64):
        dpp = fit(rows, k)
        set_up, draw = race(
            lambda k=k: fit(rows, k).corrected(rows),
            dpp.corrected(rows).sample,
            rounds=min(rounds, 3),
        )
        for drawn, (work, ours) in enumerate(
            [("Set-up and a draw", set_up + draw), ("Another draw", draw)]
        ):
            cost = isolated(
                prepare_alpha, options, dpp.kernel.bandwidth, k, drawn, limit=options.limit
            )
            if cost.seconds is None:
                yield [f"{work}, k={k}", show(ours), f"none in {show(options.limit)}", ""]
                break
            yield versus(f"{work}, k={k}", ours, cost.seconds)


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument(
        "--device", type=torch.device, default="cpu", help="for this library; peers run on the CPU"
    )
    parser.add_argument("--limit", type=float, default=20, help="seconds for the alpha sampler")
    parser.add_argument("--tables", type=int, nargs="+", help="only these, counted from 1")
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    rows, quick = load(options), options.quick
    rounds, budget = (1, 16) if quick else (3, 256)
    shape = f"{len(rows):,} × {rows.shape[1]}"
    numbers = itertools.count(1)

    def table(title: str, header: list[str], lines: Rows) -> None:
        if next(numbers) in (options.tables or range(99)):
            print_table(title, header, lines)

    print(describe(options.device))
    table(
        "Time per draw on one core kernel. Both are exact on it; CoreDPP draws the items too.",
        ["Work", "CoreDPP", "DPPy", "Ratio"],
        core_draws(rows, rounds, quick),
    )
    table(
        f"Against DPPy's exact sampler on the full kernel, N={len(rows[:5000]):,}",
        ["Sampler", "Set-up", "Ratio", "A draw in bulk", "Ratio", "A single draw", "Ratio"],
        full_kernel(rows[:5000], rounds, quick),
    )
    table(
        f"Corrected draws against refined ones, {shape}",
        ["Size", "Set-up", "In fits", "Accepted", "A draw", "With `refine=4`", "Ratio"],
        corrections(rows, rounds, quick),
    )
    table(
        f"Fitting {shape}, k=64, M=256",
        ["Work", "Time", "In products", "In fits", "Peak memory beyond the embeddings"],
        fits(rows, rounds, options),
    )
    table(
        f"Greedy, {budget} of {shape}, cosine kernel. Both are the exact greedy.",
        ["Library", "Time", "Ratio", "Log determinant"],
        greedy(rows, rounds, budget),
    )
    table(
        f"Against DPPy's alpha sampler, N={len(rows):,}",
        ["Work", "Corrected", "Alpha", "Ratio"],
        alpha(rows, rounds, options),
    )


if __name__ == "__main__":
    main()
