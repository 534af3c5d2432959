"""Train a retriever by the likelihood of whole slates, over a catalogue of 10,000 images.

The items and the queries are real images, and the slates are simulated: shown a query, a shopper
takes five items that look like it, no two of one class. The retriever sees those slates, but no
label. It is then tried on queries that it has not seen.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, one_hot

from torch_coredpp import KDPP

from . import datasets
from .tables import mean_and_error, print_table

K = 5
QUERIES_IN_A_STEP = 32
# How strongly the shopper prefers the items that look most like the query.
FUSSINESS = 20


class Retriever(nn.Module):
    """A score for each query and item, and features that say which items are alike."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.queries = nn.Sequential(nn.Linear(width, 128), nn.ReLU(), nn.Linear(128, 32))
        self.items = nn.Sequential(nn.Linear(width, 128), nn.ReLU(), nn.Linear(128, 32 + 16))

    def forward(self, queries: Tensor, catalogue: Tensor) -> tuple[Tensor, Tensor]:
        keys, features = self.items(catalogue).split([32, 16], 1)
        return self.queries(queries) @ keys.T, normalize(features)


def slate_distribution(scores: Tensor, features: Tensor) -> KDPP:
    # A slate's probability holds each quality twice.
    return KDPP.from_features(features, K, quality=(scores.log_softmax(1) / 2).exp())


def likeness(queries: Tensor, catalogue: Tensor) -> Tensor:
    return normalize(queries) @ normalize(catalogue).T


def observed_slates(queries: Tensor, catalogue: Tensor, labels: Tensor) -> Tensor:
    """(queries, K) the shopper's favourite of each of K classes, in random order."""
    appeal = FUSSINESS * likeness(queries, catalogue)
    appeal -= torch.empty_like(appeal).exponential_().log()
    members = [(labels == label).nonzero().squeeze(1) for label in labels.unique()]
    favourites = torch.stack([items[appeal[:, items].argmax(1)] for items in members], 1)
    slates = favourites.gather(1, appeal.gather(1, favourites).topk(K).indices)
    return slates.gather(1, torch.rand(slates.shape).argsort(1))


def train(catalogue: Tensor, queries: Tensor, slates: Tensor, by_slate: bool) -> Retriever:
    """One pass over the slates. The usual retriever learns from each of their items alone."""
    model = Retriever(catalogue.shape[1])
    optimizer = torch.optim.Adam(model.parameters())
    batches = torch.arange(len(queries)).split(QUERIES_IN_A_STEP)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=len(batches))
    for batch in batches:
        scores, features = model(queries[batch], catalogue)
        if by_slate:
            loss = -slate_distribution(scores, features).log_prob(slates[batch]).mean()
        else:
            loss = -scores.log_softmax(1).gather(1, slates[batch]).sum(1).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return model


def independent_log_prob(scores: Tensor, slates: Tensor) -> Tensor:
    """Of the slates, under K draws from the softmax of the `scores`, given that none repeats."""
    logs = scores.double().log_softmax(1)
    # The log probability of each item, and of j distinct items before it.
    ending_at = logs
    for j in range(1, K):
        ending_at = logs[:, j:] + ending_at.logcumsumexp(1)[:, :-1]
    return logs.gather(1, slates).sum(1) - ending_at.logsumexp(1)


@torch.no_grad()
def assess(
    models: list[Retriever], catalogue: Tensor, labels: Tensor, queries: Tensor, slates: Tensor
) -> dict[str, list[float]]:
    """For each way to serve: the slates' log likelihood, relevance, variety, and a completion's."""

    def classes(items: Tensor) -> float:
        return float(one_hot(labels[items]).amax(1).sum(1).float().mean())

    def row(log_probs: Tensor, served: Tensor, rest: Tensor) -> list[float]:
        relevance = float(likeness(queries, catalogue).gather(1, served).mean())
        completed = torch.cat([partial, rest], 1)
        return [float(log_probs.mean()), relevance, classes(served), classes(completed)]

    partial = slates[:, :3]
    scores = models[0](queries, catalogue)[0]
    best_others = scores.scatter(1, partial, -math.inf).topk(K - 3).indices
    law = slate_distribution(*models[1](queries, catalogue))
    rest = law.condition(partial)
    log_probs = law.log_prob(slates)
    return {
        "Softmax, the top k": row(
            independent_log_prob(scores, slates), scores.topk(K).indices, best_others
        ),
        "k-DPP, greedy": row(log_probs, law.greedy(), rest.greedy()),
        "k-DPP, a draw": row(log_probs, law.sample(), rest.sample()),
    }


def main(arguments: list[str] | None = None) -> None:
    options = datasets.parser(__doc__).parse_args(arguments)
    images, labels = datasets.fashion_mnist(options, train=False)
    all_queries = datasets.fashion_mnist(options)[0][: 200 if options.quick else 20_000]
    rows = datasets.principal_components(torch.cat([images, all_queries]).flatten(1), 64)
    catalogue, all_queries = (rows / rows.std()).split([len(images), len(all_queries)])
    held_out = len(all_queries) // 40
    seeds = 1 if options.quick else 3
    runs = []
    for seed in range(seeds):
        torch.manual_seed(seed)
        queries = all_queries[torch.randperm(len(all_queries))]
        slates = torch.cat([observed_slates(q, catalogue, labels) for q in queries.split(500)])
        seen = queries[held_out:], slates[held_out:]
        models = [train(catalogue, *seen, by_slate) for by_slate in (False, True)]
        runs.append(assess(models, catalogue, labels, queries[:held_out], slates[:held_out]))
    chance = -math.log(math.comb(len(catalogue), K))
    print_table(
        f"{held_out} held-out queries over {len(catalogue):,} items, {seeds} seeds. "
        f"By chance a slate has a log likelihood of {chance:.1f}.",
        ["Slate", "Log likelihood", "Cosine to the query", "Classes", "Classes, completing 3"],
        (
            [name, *map(mean_and_error, zip(*(run[name] for run in runs), strict=True))]
            for name in runs[0]
        ),
    )


if __name__ == "__main__":
    main()
