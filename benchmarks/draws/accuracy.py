"""The true k-DPP of some embeddings, and scores of samplers against it."""

import functools

import torch
from torch import Tensor

from torch_coredpp import CoreDPP
from torch_coredpp.evaluation import exact_kdpp, log_determinants, total_variation
from torch_coredpp.evaluation.baselines import Uniform
from torch_coredpp.kernels import RBF


def generator(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


class Truth:
    """The exact k-DPP under RBF at `width` times the default bandwidth. Samplers share it."""

    def __init__(self, embeddings: Tensor, k: int, draws: int, width: float = 1) -> None:
        self.embeddings, self.k, self.draws = embeddings.flatten(1), k, draws
        self.kernel = RBF(width * CoreDPP(k, seed=0).fit(self.embeddings).kernel.bandwidth)
        self._default = self.fit(None, seed=0)
        self.exact = exact_kdpp(self._default, self.embeddings)
        self.uniform = Uniform(len(embeddings), k)

    def fit(self, num_cores: int | None, seed: int, **options: object) -> CoreDPP:
        dpp = CoreDPP(self.k, num_cores, kernel=self.kernel, seed=seed, **options)
        return dpp.fit(self.embeddings)

    def distance(self, sampler: object, seed: int) -> float:
        return total_variation(sampler, self.exact, draws=self.draws, seed=seed).value

    def log_dets(self, subsets: Tensor) -> Tensor:
        return log_determinants(self._default, self.embeddings, subsets)

    def gap_closed(self, subsets: Tensor) -> float:
        """How far `subsets` get from uniform draws' mean log determinant to exact draws'."""
        low, high = self._ends
        return float((self.log_dets(subsets).mean() - low) / (high - low))

    @functools.cached_property
    def _ends(self) -> list[Tensor]:
        return [
            self.log_dets(sampler.sample(2 * self.draws, generator=generator(100))).mean()
            for sampler in (self.uniform, self.exact)
        ]
