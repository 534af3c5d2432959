"""The saved state of a `CoreDPPBatchSampler`, and what it shares with the adaptive sampler's.

A state is a flat dict of tensors, which safetensors can store:

- `format_version` and `batch_size`. The latter must match only to resume within an epoch.
- `seed`: its little-endian bytes, in two's complement.
- `epoch` and `position`: the epoch of the next batch, and its position in that epoch.
- `attempt`: how many passes a framework has already made under that epoch's number.
"""

from collections.abc import Mapping
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from .epochs import Cursor

State = Mapping[str, Tensor]

FORMAT_VERSION = 1
_COUNTS = ("format_version", "batch_size", *Cursor._fields)


class SavedPosition(NamedTuple):
    """All that decides the next batches, apart from the module and the sampler's arguments."""

    batch_size: int
    seed: int
    cursor: Cursor


def write_position(saved: SavedPosition) -> dict[str, Tensor]:
    """The entries of the present version."""
    numbers = {"format_version": FORMAT_VERSION, "batch_size": saved.batch_size}
    return as_tensors(numbers | saved.cursor._asdict()) | {"seed": encode_seed(saved.seed)}


def read_position(state: State) -> SavedPosition:
    """Check `state` whole, and read it."""
    if "features" in state:
        refuse("it is an adaptive sampler's", "Load it into an AdaptiveBatchSampler.")
    if "partition" in state:
        refuse("it is a module's", "Load it with sampler.dpp.load_state_dict(state).")
    if int(state.get("format_version", 0)) > FORMAT_VERSION:
        refuse("its format is newer than this code", "Upgrade torch_coredpp.")
    missing = [name for name in (*_COUNTS, "seed") if not isinstance(state.get(name), Tensor)]
    if missing:
        refuse(f"it is damaged, with {missing} missing")
    counts = [state[name] for name in _COUNTS]
    are_sound = all(
        count.ndim == 0 and count.dtype == torch.int64 and count >= 0 for count in counts
    )
    if not are_sound or state["seed"].ndim != 1 or state["seed"].dtype != torch.uint8:
        refuse("it is damaged, since some of its values are impossible")
    cursor = Cursor._make(int(state[name]) for name in Cursor._fields)
    return SavedPosition(int(state["batch_size"]), decode_seed(state["seed"]), cursor)


def as_tensors(numbers: dict[str, int]) -> dict[str, Tensor]:
    """Each number as an entry of a state."""
    return {name: torch.tensor(value, device="cpu") for name, value in numbers.items()}


def encode_seed(seed: int) -> Tensor:
    """The seed's bytes, since half of what `torch.seed` gives is too large for an int64."""
    digits = seed.to_bytes(seed.bit_length() // 8 + 1, "little", signed=True)
    return torch.tensor(list(digits), dtype=torch.uint8, device="cpu")


def decode_seed(saved: Tensor) -> int:
    """The seed from its bytes, or from the one number that early adaptive states hold."""
    if saved.ndim == 0:
        return int(saved)
    return int.from_bytes(bytes(saved.tolist()), "little", signed=True)


def refuse(reason: str, remedy: str = "Load an intact copy.") -> NoReturn:
    """Raise the error for a state that cannot be loaded."""
    raise ValueError(f"Cannot load this sampler state: {reason}. {remedy}")
