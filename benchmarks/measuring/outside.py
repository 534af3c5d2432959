"""Peers with threads of their own, timed in a process that never imports torch."""

import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np


def nearest_members(rows: np.ndarray, centres: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The member nearest each centre that has any."""
    order = np.lexsort((np.square(rows - centres[labels]).sum(1), labels))
    return order[np.unique(labels[order], return_index=True)[1]]


def superkmeans(rows: np.ndarray, k: int) -> Iterator[np.ndarray]:
    from superkmeans import SuperKMeans

    # By default it trains on 30% of a small set, and refuses more centres than that.
    clusters = SuperKMeans(k, rows.shape[1], sampling_fraction=1.0 if 4 * k > len(rows) else None)
    centres = clusters.train(rows)
    yield nearest_members(rows, centres, clusters.assign_training_points(rows, centres))


def faiss(rows: np.ndarray, k: int) -> Iterator[np.ndarray]:
    from faiss import Kmeans

    clusters = Kmeans(rows.shape[1], k, niter=10, min_points_per_centroid=1)
    clusters.train(rows)
    yield nearest_members(rows, clusters.centroids, clusters.assign(rows)[1])


def semhash(rows: np.ndarray, *thresholds: float) -> Iterator[np.ndarray]:
    """Nothing once its index is built, and then the rows that it keeps at each threshold."""
    from semhash import SemHash

    index = SemHash.from_embeddings(rows, list(map(str, range(len(rows)))), model=None)
    yield np.empty(0, int)
    for threshold in thresholds:
        yield np.array(sorted(map(int, index.self_deduplicate(threshold).selected)))


def faiss_range(rows: np.ndarray, threshold: float) -> Iterator[np.ndarray]:
    """The rows kept by a sweep over the range search of an inverted file, with 8 probes of √N."""
    import faiss

    faiss.normalize_L2(rows)
    index = faiss.index_factory(
        rows.shape[1], f"IVF{int(len(rows) ** 0.5)},Flat", faiss.METRIC_INNER_PRODUCT
    )
    index.train(rows)
    index.add(rows)
    index.nprobe = 8
    is_kept = np.ones(len(rows), bool)
    edges, _, matches = index.range_search(rows, threshold)
    for row, found in enumerate(np.split(matches, edges[1:-1].astype(int))):
        is_kept[found[found > row]] &= not is_kept[row]
    yield np.flatnonzero(is_kept)


def run(peer: str, path: Path, *arguments: float) -> list[tuple[float, np.ndarray]]:
    """The time and the result of each stage of a peer, on the rows saved at `path`."""
    command = [sys.executable, __file__, peer, str(path), *map(str, arguments)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    times, *results = np.load(path.with_suffix(".npz")).values()
    return list(zip(times.tolist(), results, strict=True))


def _serve(peer: str, path: str, *arguments: str) -> None:
    __import__(peer.partition("_")[0])
    numbers = (float(text) if "." in text else int(text) for text in arguments)
    stages = globals()[peer](np.load(path), *numbers)
    results = []
    marks = [time.perf_counter()]
    for result in stages:
        results.append(result)
        marks.append(time.perf_counter())
    np.savez(Path(path).with_suffix(".npz"), np.diff(marks), *results)


if __name__ == "__main__":
    # This folder's own modules must not shadow the peers' imports.
    del sys.path[0]
    _serve(*sys.argv[1:])
