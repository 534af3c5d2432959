"""`KDPP.from_features` for a batch of queries over one catalogue, beside a loop and DPPy.

Each side runs in a process of its own, and its time includes its whole set-up.
"""

import argparse
import contextlib
import io
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from examples.tables import print_table
from torch_coredpp import KDPP

from ..measuring.isolation import Cost, isolated
from ..measuring.timing import describe, seconds, show, versus

QUERIES = 32
WIDTH = 32
K = 8
# A side on the smaller catalogue is repeated, and its mean time is reported.
REPEATS = 3


def likelihood_step(features: Tensor, quality: Tensor, slates: Tensor) -> None:
    loss = -KDPP.from_features(features, K, quality=quality).log_prob(slates).sum()
    torch.autograd.grad(loss, (features, quality))


def looped_step(dtype: torch.dtype, features: Tensor, quality: Tensor, slates: Tensor) -> None:
    """The dual form, as one would write it by hand."""
    precise = features.to(dtype)
    rows = precise[slates] * quality.gather(1, slates).unsqueeze(2)
    loss = -torch.logdet(rows @ rows.mT).sum()
    for own in quality.to(dtype):
        factor = own.unsqueeze(1) * precise
        values = torch.linalg.eigvalsh(factor.T @ factor).double()
        # The elementary symmetric polynomial of degree j, over each prefix of the values.
        polynomials = values.cumsum(0)
        for j in range(1, K):
            polynomials = (values[j:] * polynomials[:-1]).cumsum(0)
        loss = loss + polynomials[-1].log()
    torch.autograd.grad(loss, (features, quality))


@torch.no_grad()
def our_slates(features: Tensor, quality: Tensor, _: Tensor) -> None:
    KDPP.from_features(features, K, quality=quality).sample()


@torch.no_grad()
def greedy_slates(features: Tensor, quality: Tensor, _: Tensor) -> None:
    KDPP.from_features(features, K, quality=quality).greedy()


def dppy_slates(features: Tensor, quality: Tensor, _: Tensor) -> None:
    from dppy.finite_dpps import FiniteDPP

    columns = features.detach().double().numpy().T
    with contextlib.redirect_stdout(io.StringIO()):
        for own in quality.detach().double().numpy():
            FiniteDPP("likelihood", L_gram_factor=columns * own).sample_exact_k_dpp(K)


def inputs(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Unit features, qualities that are the exponentials of normal scores, and random slates."""
    torch.manual_seed(0)
    features = torch.nn.functional.normalize(torch.randn(count, WIDTH))
    quality = torch.randn(QUERIES, count).exp_()
    slates = torch.randperm(count)[: QUERIES * K].view(QUERIES, K)
    return features.requires_grad_(), quality.requires_grad_(), slates


def prepare(job: Callable[..., None], count: int, repeats: int) -> Callable[[], object]:
    # The first call loads code and starts threads.
    job(*inputs(QUERIES * K))
    arguments = inputs(count)
    return lambda: [job(*arguments) for _ in range(repeats)]


def measure(job: Callable[..., None], count: int, repeats: int = REPEATS) -> Cost:
    cost = isolated(prepare, job, count, repeats)
    return Cost(cost.seconds / repeats, cost.peak)


def measure_here(job: Callable[..., None], count: int, repeats: int = 1) -> Cost:
    """For a quick run, which would otherwise spend its time on starting processes."""
    return Cost(seconds(partial(job, *inputs(count))), 0)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny run, which measures no memory")
    quick = parser.parse_args(arguments).quick
    count = 300 if quick else 100_000
    cost_of = measure_here if quick else measure
    print(describe(torch.device("cpu")))
    jobs = {
        "A likelihood step": likelihood_step,
        "A draw for each query": our_slates,
        "A greedy slate for each query": greedy_slates,
    }
    ours = {job: cost_of(job, count) for job in jobs.values()}
    peers = {
        "A likelihood step, against a loop in float64": partial(looped_step, torch.float64),
        "A likelihood step, against a loop in float32": partial(looped_step, torch.float32),
        "A draw for each query, against DPPy": dppy_slates,
    }
    print_table(
        f"{QUERIES} queries over {count:,} × {WIDTH}, at k={K}",
        ["Job", "Ours", "Theirs", "Ratio"],
        (
            versus(name, ours[job].seconds, cost_of(peer, count).seconds)
            for job, (name, peer) in zip(
                (likelihood_step, likelihood_step, our_slates), peers.items(), strict=True
            )
        ),
    )

    def growth() -> Iterator[list[str]]:
        for name, job in jobs.items():
            large = cost_of(job, 10 * count, 1)
            ratio = large.seconds / ours[job].seconds
            yield [
                name,
                show(ours[job].seconds),
                show(large.seconds),
                f"{ratio:.1f}×",
                large.memory,
            ]

    header = ["Job", f"{count:,} items", f"{10 * count:,} items", "Ratio", "Peak beyond the input"]
    print_table("Ten times the items", header, growth())


if __name__ == "__main__":
    main()
