"""Slow, obvious references, in NumPy, that share no code with the package.

The check of a GPU uses them, so they may import only NumPy and torch.
"""

import itertools
from collections import Counter

import numpy as np
import torch

# Each chi-square test has this chance of failing a right sampler under a new seed.
FALSE_ALARM = 1e-4


def rng(seed=0):
    return torch.Generator().manual_seed(seed)


def points(count, dim, seed=0, dtype=torch.float64):
    return torch.randn(count, dim, generator=rng(seed), dtype=dtype)


def clusters(groups, size, dim=4, spread=0.1, seed=0):
    centres = 3 * points(groups, dim, seed).repeat_interleave(size, 0)
    return centres + spread * points(groups * size, dim, seed + 1)


def rbf(rows, bandwidth):
    rows = np.asarray(rows, dtype=float)
    squared = np.array([np.square(rows - row).sum(1) for row in rows])
    return np.exp(-squared / (2 * bandwidth**2))


def minor(kernel, subset):
    return np.linalg.det(np.asarray(kernel)[np.ix_(subset, subset)])


def normalised(weights):
    total = sum(weights.values())
    return {subset: weight / total for subset, weight in weights.items()}


def kdpp_law(kernel, k, quality=None):
    """The probability of every subset under the exact k-DPP."""
    kernel = np.asarray(kernel) * (1 if quality is None else np.outer(quality, quality))
    subsets = itertools.combinations(range(len(kernel)), k)
    return normalised({subset: max(minor(kernel, subset), 0) for subset in subsets})


def coreset_law(kernel, partition, cores, k, quality=None):
    """Lemma 1: the k-DPP in which every item is replaced by its core."""
    stand_ins = np.asarray(cores)[np.asarray(partition)]
    law = kdpp_law(np.asarray(kernel)[np.ix_(stand_ins, stand_ins)], k, quality)
    return {subset: p * (len(set(stand_ins[list(subset)])) == k) for subset, p in law.items()}


def module_law(dpp, rows, quality=None):
    return coreset_law(rbf(rows, dpp.kernel.bandwidth), dpp.partition, dpp.cores, dpp.k, quality)


def marginals(law, count):
    return np.array(
        [sum(p for subset, p in law.items() if item in subset) for item in range(count)]
    )


def distance(first, second):
    return sum(abs(first[subset] - second[subset]) for subset in first) / 2


def p_value(draws, law):
    """Chi-square of `draws` against `law`, with rare subsets pooled. 0 for an impossible draw."""
    counts = Counter(map(tuple, draws.sort(-1).values.tolist()))
    if any(law.get(subset, 0) <= 0 for subset in counts):
        return 0.0
    expected = np.array(list(law.values())) * len(draws)
    observed = np.array([counts[subset] for subset in law])
    order = expected.argsort()
    pooled = max((expected < 5).sum(), np.searchsorted(expected[order].cumsum(), 5) + 1)
    expected, observed = (
        np.append(cells[order[pooled:]], cells[order[:pooled]].sum())
        for cells in (expected, observed)
    )
    statistic = (np.square(observed - expected) / expected).sum()
    halves = torch.from_numpy(np.array([len(expected) - 1, statistic]) / 2)
    return float(torch.special.gammaincc(*halves))


def fits(draws, law):
    return p_value(draws, law) > FALSE_ALARM


def distinct(draws):
    return bool((draws.sort(-1).values.diff(dim=-1) > 0).all())


def score(kernel, cores, sizes, k, item, part):
    """The paper's s(y, g), by enumeration."""
    others = [c for c in range(len(cores)) if c != part]
    return sum(
        np.prod(sizes[list(chosen)]) * minor(kernel, [*cores[list(chosen)], item])
        for chosen in itertools.combinations(others, k - 1)
    )


def core_normalizer(kernel, cores, sizes, k):
    return sum(
        np.prod(sizes[list(chosen)]) * minor(kernel, cores[list(chosen)])
        for chosen in itertools.combinations(range(len(cores)), k)
    )


def algorithm_2(kernel, partition, cores, k, neighbors, order):
    """One literal pass: move each item in `order`, swap lazily, then choose each part's core."""
    partition, cores = np.array(partition), np.array(cores)

    def normalizer_with(part, item):
        trial = cores.copy()
        trial[part] = item
        return core_normalizer(kernel, trial, np.bincount(partition), k)

    for item in order:
        if item in cores:
            continue
        nearest = np.argsort(kernel[cores, cores] - 2 * kernel[item, cores])[:neighbors]
        sizes = np.bincount(partition)
        best = max(nearest, key=lambda part: score(kernel, cores, sizes, k, item, part))
        if best != partition[item]:
            partition[item] = best
            if normalizer_with(best, item) > normalizer_with(best, cores[best]):
                cores[best] = item
    for part in range(len(cores)):
        members = np.flatnonzero(partition == part)
        cores[part] = max(members, key=lambda item: normalizer_with(part, item))
    return partition, cores


def naive_greedy(kernel, k, given=()):
    held = list(given)
    for _ in range(k):
        free = [item for item in range(len(kernel)) if item not in held]
        held.append(
            max(free, key=lambda i: np.linalg.slogdet(kernel[np.ix_(*[[*held, i]] * 2)])[1])
        )
    return held[len(given) :]


def redundant(share, heavy=1, outliers=0, noise=0.05, dim=64, count=2000, seed=0):
    """Ten tight clusters, of which `heavy` hold `share` of the items. An outlier's label is -1."""
    random = np.random.default_rng(seed)
    copies = round(share * count)
    # The first heavy cluster holds most of the copies, which is the harder case.
    sizes = 0.2 ** np.arange(heavy)
    labels = random.choice(heavy, copies, p=sizes / sizes.sum())
    labels = np.append(labels, heavy + np.arange(count - copies) % (10 - heavy))
    rows = random.normal(size=(10, dim))[labels] + noise * random.normal(size=(count, dim))
    rows[:outliers], labels[:outliers] = 1000 * random.normal(size=(outliers, dim)), -1
    order = random.permutation(count)
    return torch.tensor(rows[order]), torch.tensor(labels[order])


def kinds(labels):
    """The mean number of different labels, bar -1, in each of the (..., k) batches."""
    return np.mean([len(set(row) - {-1}) for row in labels.view(-1, labels.shape[-1]).tolist()])


def naive_coverage(kernel, k, weights=None, given=()):
    """The plain greedy for Σ w max(0, max K), over the items that are not given."""
    weights = np.ones(len(kernel)) if weights is None else np.array(weights, dtype=float)
    weights[list(given)] = 0
    covered, picks = kernel[:, list(given)].max(1, initial=0), []
    for _ in range(k):
        totals = np.where(weights > 0, weights @ np.maximum(kernel, covered[:, None]), -np.inf)
        totals[picks] = -np.inf
        picks.append(int(totals.argmax()))
        covered = np.maximum(covered, kernel[:, picks[-1]])
    return picks


def naive_farthest(squared, k, weights=None, given=()):
    """The plain farthest-first on squared distances, from at least one given item."""
    weights = np.ones(len(squared)) if weights is None else np.asarray(weights)
    held = list(given)
    for _ in range(k):
        gains = np.where(weights > 0, weights * squared[held].min(0), -1)
        gains[held] = -1
        held.append(int(gains.argmax()))
    return held[len(given) :]


def naive_sources(similarity, threshold, quality=None):
    """Each item's most similar kept predecessor at `threshold` or above, or -1."""
    order = np.argsort(-np.zeros(len(similarity)) if quality is None else -quality, kind="stable")
    sources, kept = np.full(len(similarity), -1), []
    for item in order:
        values = similarity[item, kept]
        if kept and values.max() >= threshold:
            sources[item] = kept[values.argmax()]
        else:
            kept.append(item)
    return sources


def gaps(rows, picks):
    """Each row's squared distance to the nearest of the rows `picks`."""
    return torch.cat([torch.cdist(some, picks).amin(1) for some in rows.split(1000)]).square()


def enumerated_law(features, log_quality, sizes, given=(), excluded=()):
    """The subsets of these `sizes` as masks, and the log of each one's minor beside the `given`.

    The qualities stay apart as logs, so it is accurate under any of them. It is in torch, so that
    autograd can go through it.
    """
    count = len(features)
    free = [item for item in range(count) if item not in (*given, *excluded)]
    subsets = [list(subset) for size in sizes for subset in itertools.combinations(free, size)]
    masks = torch.tensor([[item in subset for item in range(count)] for subset in subsets])
    volumes = []
    for subset in subsets:
        rows = features[[*given, *subset]]
        volumes.append(torch.logdet(rows @ rows.T))
    return masks, torch.stack(volumes) + 2 * masks.double() @ log_quality
