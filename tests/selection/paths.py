"""Every path of `select` on small inputs, scored by the manual's objectives in plain NumPy."""

import contextlib
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial.distance import cdist

from torch_coredpp import select
from torch_coredpp.kernels import RBF
from torch_coredpp.support.switches import SWITCHES

COUNT, WIDTH, BANDWIDTH, DRAWS = 360, 24, 5.0, 4
METHODS = ("representative", "farthest", "greedy", "sample")
KERNELS = ("rbf", "cosine", "linear", "callable", "precomputed")
# As the manual states them, and the same for every kernel.
MARGINS = {"representative": 0.05, "farthest": 0.1, "greedy": 0.3, "sample": 0.3}
_NO_EXACT = {
    "facility_location_pairs": 0,
    "k_center_work": 0,
    "logdet_work": 0,
    "sample_items": 0,
    "whole_items": 0,
    "sample_picks": 0,
    "cluster_sizes": (64, 64),
    "shortlist_items": 128,
}
_NEARBY = {"search_work": 0, "search_rows": 8, "search_probes": 3}
_GRAPH = {"cluster_pairs": 0, "graph_cluster": 8}
# Each path's switches, its arguments, and whether it promises the plain greedy's own picks.
PATHS = {
    "whole": ({}, {}, True),
    "lazily, in float32, never gathered": (
        {"float64_work": 0, "gathered_rows": 0, "plain_bytes": 0},
        {},
        True,
    ),
    "classes side by side": ({"few_classes": 0}, {}, True),
    "exact=True": (_NO_EXACT | _NEARBY | {"few_classes": 0}, {"exact": True}, True),
    "classes, with stale gains": ({"few_classes": 0, "class_work": 0}, {}, False),
    "refined, or a target's best similarities": (
        {"sample_items": 0, "facility_location_pairs": 9000},
        {},
        False,
    ),
    "clusters": (_NO_EXACT, {}, False),
    "clusters and nearby search": (_NO_EXACT | _NEARBY | _GRAPH, {}, False),
}


@contextlib.contextmanager
def switched(**values):
    before = dict(vars(SWITCHES))

    def change(**more):
        assert more.keys() <= before.keys()
        vars(SWITCHES).update(more)

    try:
        change(**values)
        yield change
    finally:
        change(**before)


def laplacian(a, b):
    return (-torch.cdist(a, b, p=1) / 40).exp()


@dataclass(frozen=True)
class Request:
    """Twelve groups of rows, with exact copies, rows of zeros and a few far rows among them."""

    method: str
    kernel: str
    seed: int
    has_quality: bool
    has_given: bool
    has_labels: bool
    has_target: bool
    k: int
    has_scores: bool = False
    has_against: bool = False

    @cached_property
    def data(self):
        random = np.random.default_rng(self.seed)
        centres = random.normal(size=(12, WIDTH))
        rows = centres[random.integers(12, size=COUNT)] + 0.5 * random.normal(size=(COUNT, WIDTH))
        rows[300:330], rows[330:334] = rows[:30], 0
        rows[334:337] += 6 * random.normal(size=(3, WIDTH))
        order = random.permutation(COUNT)
        quality = np.exp(0.5 * random.normal(size=COUNT)) * (np.arange(COUNT) % 9 > 0)
        target = centres[random.integers(6, size=60)] + 0.5 * random.normal(size=(60, WIDTH))
        covers = (
            self.has_target and self.method == "representative" and self.kernel != "precomputed"
        )
        scores = random.integers(6, size=COUNT) * 1.0
        against = np.vstack([rows[40:44], target[:16] + centres[0] / 4])
        # Rows beside the target would cover it already, and leave the picks nothing to gain.
        against = against[:4] if covers else against
        # Copies lie within one class, so that each class is a problem of its own.
        labels = np.where(rows.any(1), np.arange(COUNT) % 3, 0)[order]
        repels = self.has_against and self.kernel != "precomputed"
        return {
            "scores": scores if self.has_scores else None,
            "against": against.astype(np.float32) if repels else None,
            "rows": rows[order].astype(np.float32),
            "quality": quality if self.has_quality else None,
            "given": np.arange(COUNT) % 30 == 0 if self.has_given else None,
            "labels": labels if self.has_labels else None,
            "target": target.astype(np.float32) if covers else None,
        }

    def between(self, a, b):
        a, b = a.astype(float), b.astype(float)
        if self.kernel == "cosine":
            a, b = (x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-300) for x in (a, b))
        if self.kernel in ("cosine", "linear"):
            return a @ b.T
        if self.kernel == "callable":
            return np.exp(-cdist(a, b, "cityblock") / 40)
        return np.exp(-cdist(a, b, "sqeuclidean") / (2 * BANDWIDTH**2))

    def run(self, path, shard=lambda values: values, group=None):
        """(draws, k) picks. One draw of "sample" is too noisy to judge, so it makes several."""
        switches, arguments, _ = PATHS[path]
        options = {name: shard(values) for name, values in self.data.items() if values is not None}
        rows = options.pop("rows")
        kernel = {"rbf": RBF(BANDWIDTH), "callable": laplacian}.get(self.kernel, self.kernel)
        rows = self.between(rows, rows) if kernel == "precomputed" else rows
        options |= {"method": self.method, "kernel": kernel, "group": group} | arguments
        seeds = range(self.seed, self.seed + (DRAWS if self.method == "sample" else 1))
        with switched(**switches), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return np.stack([select(rows, self.k, seed=seed, **options) for seed in seeds])

    def classes(self):
        labels = self.data["labels"]
        everyone = np.arange(COUNT)
        return (
            [_Class(self, everyone)]
            if labels is None
            else [_Class(self, everyone[labels == c]) for c in range(3)]
        )

    def shortfall(self, results):
        """How far the `results` of `run` fall short of brute force, as a share of its lead.

        That lead is over careless picks. For "sample", brute force is the mean of plain draws.
        """
        classes, random = self.classes(), np.random.default_rng(0)
        count, lead, short = self.k // len(classes), 0, 0
        assert all(len(set(picks)) == self.k for picks in results)
        for own in classes:
            found = [own.positions_of(picks) for picks in results]
            assert all(len(picks) == count for picks in found), (
                "a pick is a copy, given, of zero quality or of another class"
            )
            draws = random if self.method == "sample" else None
            # With nothing given, any item is a right start for "farthest".
            start = found[0][:1] if self.method == "farthest" and not own.given else []
            best = np.mean(
                [own.score(own.greedy(count, draws, start)) for _ in range(8 if draws else 1)]
            )
            careless = [own.score(random.choice(own.size, count, replace=False)) for _ in range(20)]
            lead += max(best - np.mean(careless), 0) + 3 * np.std(careless) * (draws is not None)
            short += best - np.mean([own.score(picks) for picks in found])
        return short / lead


class _Class:
    """The distinct candidates of one class, and the objective on them."""

    def __init__(self, request, members):
        data, self.method = request.data, request.method
        rows = data["rows"]
        weights = np.ones(COUNT) if data["quality"] is None else data["quality"] ** 2
        is_given = np.zeros(COUNT, bool) if data["given"] is None else data["given"]
        scores = np.ones(COUNT) if data["scores"] is None else data["scores"] / 5
        weights = weights * scores**2
        weights = weights / weights[~is_given].max()
        given, self.copies = rows[members[is_given[members]]], {}
        given = given if data["against"] is None else np.vstack([given, data["against"]])
        for item in members:
            if weights[item] > 0 and not any((rows[item] == given).all(1)):
                self.copies.setdefault(rows[item].tobytes(), []).append(item)
        groups = list(self.copies.values())
        self.size, own = len(groups), rows[[group[0] for group in groups]]
        self.weights = np.array([weights[group].max() for group in groups])
        masses = np.array([weights[group].sum() for group in groups])
        if self.method == "representative":
            targets = own if data["target"] is None else data["target"]
            scales = 1 if data["target"] is None else self.weights[:, None]
            self.masses = masses if data["target"] is None else np.ones(len(targets))
            self.similarities = scales * request.between(own, targets)
            if data["target"] is None:
                best = np.array([scores[group].max() for group in groups])
                self.similarities *= np.minimum(best[:, None], best) / best
            self.covered = request.between(given, targets).max(0, initial=0)
            return
        self.weights = masses if self.method == "sample" else self.weights
        self.given = list(range(self.size, self.size + len(given)))
        everyone = np.vstack([own, given])
        self.gram = request.between(everyone, everyone)
        diagonal = self.gram.diagonal()
        self.distances = diagonal + diagonal[:, None] - 2 * self.gram
        if request.kernel == "rbf":
            self.distances = cdist(everyone, everyone, "sqeuclidean")
        self.gram = self.gram + np.diag(1e-10 * diagonal + 1e-80)

    def positions_of(self, picks):
        return [
            n for pick in picks for n, group in enumerate(self.copies.values()) if pick in group
        ]

    def gains(self, picks):
        if self.method == "representative":
            covered = np.vstack([self.covered, self.similarities[picks]]).max(0)
            return (self.similarities - covered).clip(0) @ self.masses
        held = [*self.given, *picks]
        if self.method == "farthest":
            return self.weights * self.distances[held, : self.size].min(0, initial=1e9)
        cross = self.gram[held, : self.size]
        explained = (cross * np.linalg.solve(self.gram[np.ix_(held, held)], cross)).sum(0)
        return self.weights * (self.gram.diagonal()[: self.size] - explained).clip(0)

    def greedy(self, count, random, start):
        picks = list(start)
        while len(picks) < count:
            gains = self.gains(picks)
            gains[picks] = 0 if random else -1
            picks.append(
                random.choice(self.size, p=gains / gains.sum()) if random else gains.argmax()
            )
        return picks

    def score(self, picks):
        picks = list(picks)
        if self.method == "representative":
            return np.vstack([self.covered, self.similarities[picks]]).max(0) @ self.masses
        if self.method == "farthest":
            return -np.sqrt(self.gains(picks).max())
        held = [*self.given, *picks]
        cross = self.gram[np.ix_(self.given, picks)]
        left = self.gram[np.ix_(picks, picks)] - cross.T @ np.linalg.solve(
            self.gram[np.ix_(self.given, self.given)], cross
        )
        # A row of zeros would count as minus infinity, and drown all else.
        return (
            np.log(np.linalg.eigvalsh(left).clip(1e-3)).sum()
            + np.log(self.weights[held[len(self.given) :]]).sum()
        )

    def is_greedy(self, picks):
        """Whether each pick gains the most that any could. Ties may go either way."""
        found = self.positions_of(picks)
        for step, pick in enumerate(found):
            if self.method == "farthest" and not (step or self.given):
                continue
            gains = self.gains(found[:step])
            gains[found[:step]] = 0
            if gains[pick] < (1 - 1e-4) * gains.max() - 1e-9:
                return False
        return True


def requests(count, seed=0):
    """A seeded spread over all the options, in which every method meets every kernel."""
    random = np.random.default_rng(seed)
    for number in range(count):
        options = (bool(flag) for flag in random.integers(2, size=4))
        method, kernel = METHODS[number % 4], KERNELS[number // 4 % 5]
        # More held rows would leave a determinant no rank under the cosine and linear kernels.
        has_rank = method in ("representative", "farthest") or kernel not in ("cosine", "linear")
        yield Request(
            method,
            kernel,
            number,
            *options,
            k=int(random.choice([3, 6, 9]))
            if method in ("greedy", "sample") and kernel in ("cosine", "linear")
            else int(random.choice([6, 18, 45])),
            has_scores=number % 3 == 1,
            has_against=number % 7 > 3 and has_rank,
        )


def assert_sound(request, path, results):
    shortfall = request.shortfall(results)
    assert shortfall <= MARGINS[request.method], (request, shortfall)
    if PATHS[path][2] and request.method != "sample":
        assert all(own.is_greedy(results[0]) for own in request.classes()), request
