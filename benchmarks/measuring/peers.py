"""Other libraries, as jobs to time or score. Those of the `benchmarks` extra may be missing."""

import importlib.util
from collections.abc import Callable

import numpy as np
from dppy.finite_dpps import FiniteDPP
from sklearn.cluster import KMeans, MiniBatchKMeans
from sklearn.metrics import pairwise_distances_argmin
from sklearn.metrics.pairwise import rbf_kernel


class PeerRBF:
    """The RBF kernel in NumPy. Without `diag`, DPPy would call it once for each item."""

    def __init__(self, bandwidth: float) -> None:
        self._gamma = 0.5 / bandwidth**2

    def __call__(self, a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
        return rbf_kernel(a, b, gamma=self._gamma)

    def diag(self, rows: np.ndarray) -> np.ndarray:
        return np.ones(len(rows))


class ExactPeer:
    """DPPy's exact sampler, with its set-up done by a first draw."""

    def __init__(self, kernel: np.ndarray, k: int) -> None:
        # Without this scale its polynomials overflow at large k. It leaves the k-DPP as it is.
        self._dpp = FiniteDPP("likelihood", L=kernel / kernel.diagonal().mean())
        self._k = k
        self._state = np.random.RandomState(0)
        self.sample(1)

    def sample(self, count: int) -> None:
        for _ in range(count):
            items = self._dpp.sample_exact_k_dpp(self._k, random_state=self._state)
            assert len(set(items)) == self._k
        self._dpp.flush_samples()


def alpha_sampler(rows: np.ndarray, bandwidth: float, k: int) -> Callable[[], object]:
    """One exact draw from DPPy's alpha sampler. The first call includes its set-up."""
    dpp = FiniteDPP("likelihood", L_eval_X_data=(PeerRBF(bandwidth), rows))
    state = np.random.RandomState(0)
    return lambda: dpp.sample_exact_k_dpp(k, mode="alpha", random_state=state, verbose=False)


def has(package: str, quick: bool) -> bool:
    """Whether to run a peer. Only a quick run may go without it."""
    if not quick and importlib.util.find_spec(package) is None:
        raise SystemExit(f'{package} is missing. Run: pip install ".[benchmarks]"')
    return not quick


def nearest_to_centres(rows: np.ndarray, k: int, seed: int, minibatch: bool = False) -> list[int]:
    """The member nearest each centre of k-means."""
    kind = MiniBatchKMeans if minibatch else KMeans
    clusters = kind(k, n_init=1, random_state=seed).fit(rows)
    return pairwise_distances_argmin(clusters.cluster_centers_, rows).tolist()


def activeml(strategy: str, rows: np.ndarray, k: int, seed: int, **options: object) -> list[int]:
    """A strategy of scikit-activeml, on a pool with no labels."""
    from skactiveml import pool

    chooser = getattr(pool, strategy)(random_state=seed, **options)
    return chooser.query(rows, np.full(len(rows), np.nan), batch_size=k).tolist()


def apricot(rows: np.ndarray, k: int) -> list[int]:
    from apricot import FacilityLocationSelection

    return FacilityLocationSelection(k, optimizer="lazy").fit(rows).ranking.tolist()
