"""Private generators, noise from a generator on any device, and Monte Carlo estimates."""

import hashlib
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..saving import saved_by_key
from .precision import precise_device, upload

# Few enough rows that all their distances cost little.
SAMPLE_SIZE = 512


def seeded_generator(*keys: int | str) -> torch.Generator:
    """A CPU generator from a hash of `keys`, because its own seeding drops the high bits."""
    digest = hashlib.blake2b(repr(keys).encode(), digest_size=7).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest, "little"))


def new_generator(seed: int | None) -> torch.Generator:
    """A private CPU generator. Without a seed it takes one from the global generator."""
    if seed is None:
        seed = int(torch.randint(1 << 62, (), device="cpu"))
    return seeded_generator(seed)


def uniform(
    shape: tuple[int, ...],
    generator: torch.Generator | None,
    device: torch.device,
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """Uniform noise in (0, 1] on `device`, from a generator on any device."""
    source = device if generator is None else generator.device
    if dtype == torch.float64 and precise_device(source) != source:
        # Such a generator makes no float64, so it seeds one that does.
        seed = int(torch.randint(1 << 31, (), generator=generator, device=source))
        seed += int(torch.randint(1 << 31, (), generator=generator, device=source)) << 31
        return uniform(shape, seeded_generator(seed), device)
    # A compiled `rand` refuses changing sizes if it gets this keyword, even as None.
    options: dict[str, Any] = {} if generator is None else {"generator": generator}
    noise = torch.rand(shape, device=source, dtype=dtype, **options)
    return upload(torch.rsub(noise, 1), device)


def random_order(
    count: int, generator: torch.Generator, device: torch.device, first: int | None = None
) -> Tensor:
    """A permutation that is the same on every device, or so many of its `first` entries."""
    return upload(torch.randperm(count, generator=generator, device="cpu")[:first], device)


def argsort_with_random_ties(keys: Tensor, generator: torch.Generator) -> Tensor:
    """The order that sorts (n,) `keys`, in which equal ones are shuffled."""
    shuffled = random_order(len(keys), generator, keys.device)
    return shuffled[keys[shuffled].argsort(stable=True)]


@saved_by_key("Estimate")
class Estimate(NamedTuple):
    """A figure that may have come from a sample, with its standard error.

    Attributes:
        value: The figure.
        standard_error: Its standard error, which is 0 if nothing was sampled.

    Example:
        >>> print(Estimate(0.993, 0.002))
        0.993 ± 0.002
    """

    value: float
    standard_error: float

    def __str__(self) -> str:
        if self.standard_error:
            return f"{self.value:.3f} ± {self.standard_error:.3f}"
        return f"{self.value:.3f}"


def mean_of(values: Tensor) -> Estimate:
    """The mean of independent `values`."""
    values = values.double()
    return Estimate(float(values.mean()), float(values.std()) / math.sqrt(len(values)))


def fixed_sample(count: int, size: int = SAMPLE_SIZE) -> Tensor:
    """Up to `size` indices below `count`, scattered but the same in every run."""
    if count <= size:
        return torch.arange(count, device="cpu")
    edges = torch.arange(size + 1, device="cpu") * count // size
    noise = torch.randint(1 << 62, (size,), generator=seeded_generator("sample"), device="cpu")
    return edges[:-1] + noise % edges.diff()
