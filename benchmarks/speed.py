"""Speed beside DPPy, pyversity and a matrix product, on Fashion-MNIST, in one run."""

import argparse
import copy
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

from .isolation import isolated
from .peers import ExactPeer, PeerRBF, alpha_sampler
from .timing import describe, race, seconds, show, versus

Rows = Iterator[list[str]]


def load(options: argparse.Namespace) -> Tensor:
    images = datasets.fashion_mnist(options)[0][: 600 if options.quick else None]
    return images.flatten(1).to(options.device)


def fit(rows: Tensor, k: int, size: int | None = None) -> CoreDPP:
    return CoreDPP(k, size, seed=0).to(rows.device).fit(rows)


def core_draws(rows: Tensor, rounds: int, quick: bool) -> Rows:
    cases = [
        (5, 40, 100_000, 1000),
        (64, 256, 4000, 100),
        (256, 1024, 200, 3),
        (64, 256, 1, 1),
        (5, 40, 1, 1),
    ]
    for k, size, many, few in [(5, 40, 10, 2)] if quick else cases:
        dpp = fit(rows, k, size)
        peer = ExactPeer(dpp.core_kernel.cpu().numpy(), k)
        calls = 100 if many == 1 else 1

        def repeated(sampler: CoreDPP | ExactPeer, count: int, calls: int = calls) -> None:
            for _ in range(calls):
                sampler.sample(count)

        ours, theirs = race(
            partial(repeated, dpp, many), partial(repeated, peer, few), rounds=rounds
        )
        work = f"{f'{many:,} draws at once' if many > 1 else 'A single draw'}, k={k}, M={size:,}"
        yield versus(work, ours / many / calls, theirs / few / calls)


def full_kernel(rows: Tensor, rounds: int, quick: bool) -> Rows:
    k, draws, refined = (8, 10, 4) if quick else (64, 1000, 200)
    dpp, array, made = fit(rows, k), rows.cpu().double().numpy(), {}
    peer_kernel = PeerRBF(dpp.kernel.bandwidth)
    peer_set_up = seconds(lambda: made.update(peer=ExactPeer(peer_kernel(array), k)))
    set_up, plain, sweeps, peer_draws = race(
        lambda: fit(rows, k),
        lambda: dpp.sample(draws),
        lambda: dpp.sample(refined, refine=3, embeddings=rows),
        lambda: made["peer"].sample(draws // 10),
        rounds=rounds,
    )
    peer_draw = peer_draws / (draws // 10)
    yield versus("Fit", set_up, peer_set_up, "approximate")
    yield versus("A draw", plain / draws, peer_draw, "approximate")
    yield versus(
        f"Fit and {draws:,} draws", set_up + plain, peer_set_up + draws * peer_draw, "approximate"
    )
    yield versus("A draw with `refine=3`", sweeps / refined, peer_draw, "nearly exact")
    exact_set_up = seconds(lambda: made.update(ours=KDPP(dpp.kernel(*[rows.double()] * 2), k)))
    ours, theirs = race(
        lambda: made["ours"].sample(refined), lambda: made["peer"].sample(10), rounds=rounds
    )
    yield versus("`KDPP` set-up", exact_set_up, peer_set_up, "exact")
    yield versus("A `KDPP` draw", ours / refined, theirs / 10, "exact")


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
        set_up, draw = race(partial(fit, rows, k), dpp.sample, rounds=rounds)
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
    parser.add_argument("--limit", type=float, default=180, help="seconds for the alpha sampler")
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    rows, quick = load(options), options.quick
    rounds, budget = (1, 16) if quick else (7, 256)
    shape = f"{len(rows):,} × {rows.shape[1]}"
    print(describe(options.device))
    print_table(
        "Time per draw on one core kernel. Both are exact on it; CoreDPP draws the items too.",
        ["Work", "CoreDPP", "DPPy", "Ratio"],
        core_draws(rows, rounds, quick),
    )
    print_table(
        f"Against DPPy's exact sampler on the full kernel, N={len(rows[:5000]):,}",
        ["Work", "Ours", "DPPy (exact)", "Ratio", "Ours is"],
        full_kernel(rows[:5000], rounds, quick),
    )
    print_table(
        f"Fitting {shape}, k=64, M=256",
        ["Work", "Time", "In products", "In fits", "Peak memory beyond the embeddings"],
        fits(rows, rounds, options),
    )
    print_table(
        f"Greedy, {budget} of {shape}, cosine kernel. Both are the exact greedy.",
        ["Library", "Time", "Ratio", "Log determinant"],
        greedy(rows, rounds, budget),
    )
    print_table(
        f"Against DPPy's alpha sampler, N={len(rows):,}",
        ["Work", "CoreDPP (approximate)", "Alpha (exact)", "Ratio"],
        alpha(rows, rounds, options),
    )


if __name__ == "__main__":
    main()
