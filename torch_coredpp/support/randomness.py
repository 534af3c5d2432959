"""Private generators, and noise from a generator on any device."""

import hashlib

import torch
from torch import Tensor

from .precision import precise_device

__all__ = ["new_generator", "seeded_generator", "uniform"]


def seeded_generator(*keys: int | str) -> torch.Generator:
    """A CPU generator from a hash of `keys`, because its own seeding drops the high bits."""
    digest = hashlib.blake2b(repr(keys).encode(), digest_size=7).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest, "little"))


def new_generator(seed: int | None) -> torch.Generator:
    """A private CPU generator. Without a seed it takes one from the global generator."""
    return seeded_generator(int(torch.randint(1 << 62, (), device="cpu")) if seed is None else seed)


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
    noise = torch.rand(shape, generator=generator, device=source, dtype=dtype)
    return torch.rsub(noise, 1) if source == device else torch.rsub(noise, 1).to(device)
