"""DPPy's samplers, as jobs to time."""

from collections.abc import Callable

import numpy as np
from dppy.finite_dpps import FiniteDPP
from sklearn.metrics.pairwise import rbf_kernel


def rbf(bandwidth: float) -> Callable[..., np.ndarray]:
    return lambda a, b=None: rbf_kernel(a, b, gamma=0.5 / bandwidth**2)


class ExactPeer:
    """DPPy's exact sampler, with its set-up done by a first draw."""

    def __init__(self, kernel: np.ndarray, k: int) -> None:
        # Without this scale its polynomials overflow at large k. It leaves the k-DPP as it is.
        self._dpp, self._k = FiniteDPP("likelihood", L=kernel / kernel.diagonal().mean()), k
        self._state = np.random.RandomState(0)
        self.sample(1)

    def sample(self, count: int) -> None:
        for _ in range(count):
            assert (
                len(set(self._dpp.sample_exact_k_dpp(self._k, random_state=self._state))) == self._k
            )
        self._dpp.flush_samples()


def alpha_sampler(rows: np.ndarray, bandwidth: float, k: int) -> Callable[[], object]:
    """One exact draw from DPPy's alpha sampler. The first call includes its set-up."""
    dpp, state = (
        FiniteDPP("likelihood", L_eval_X_data=(rbf(bandwidth), rows)),
        np.random.RandomState(0),
    )
    return lambda: dpp.sample_exact_k_dpp(k, mode="alpha", random_state=state, verbose=False)
