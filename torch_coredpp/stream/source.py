"""Read the items of a stream's source, from its start or from where a cursor left it."""

import collections
import copy
import inspect
import itertools
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.precision import warn
from .cursor import Cursor

# So many items tell whether a source is back in its place, even if they show only a label.
_CHECKED_ITEMS = 16
_CONTAINERS = (dict, collections.UserDict, list, tuple)


def has_state(source: Any) -> bool:
    """Whether `source` saves and loads its state in torchdata's way, with no other argument."""
    try:
        inspect.signature(source.state_dict).bind()
    except (AttributeError, TypeError, ValueError):
        return False
    return hasattr(source, "load_state_dict")


def state_of(source: Any) -> Any:
    """The present state of a source that has one, which later reading does not change."""
    return copy.deepcopy(source.state_dict())


def checksums_of_last(items: Iterable[Any]) -> list[int]:
    """Checksums of how the last few `items` print, which any kind of item can, less addresses."""
    texts = map(repr, collections.deque(items, _CHECKED_ITEMS))
    plain_texts = (re.sub("0x[0-9a-fA-F]+", "", text) for text in texts)
    return [zlib.crc32(text.encode(errors="replace")) for text in plain_texts]


def read_again(source: Any, cursor: Cursor) -> tuple[Iterator[Any], dict[int, Any]]:
    """An iterator after the items that `cursor` has read, and its items `to_come` by their index.

    A source's state may leave something out, as Hugging Face's leaves out a shuffle buffer. So it
    is trusted only if the source then arrives at the same items or at the same state as before.
    Either is enough, since items may be augmented at random, and one place may have many states.
    """
    if has_state(source) and _tells_position(cursor.source_states):
        as_it_was = state_of(source)
        start, first_state = cursor.source_states[0]
        reason = "it goes on with other items"
        try:
            source.load_state_dict(copy.deepcopy(first_state))
            items = iter(source)
            held, count, checksums = _skip(items, start, cursor)
        except LookupError as error:
            # A shuffled Hugging Face dataset cannot load the state of one of its workers.
            reason = f"it raises {error!r}"
        else:
            last_state = cursor.source_states[-1][1]
            is_back = checksums == cursor.checksums or _is_same(source.state_dict(), last_state)
            if is_back and count == cursor.items_read:
                return items, held
        if start > 0:
            warn(
                UserWarning(
                    f"The source cannot resume from its own state, since {reason}, so its first "
                    f"{cursor.items_read:,} items are read again. To resume quickly, leave any "
                    "shuffle() out of the source. The stream mixes each window itself."
                )
            )
        source.load_state_dict(as_it_was)
    items = iter(source)
    held, count, _ = _skip(items, 0, cursor)
    if count != cursor.items_read:
        raise ValueError(
            f"The source does not give the {cursor.items_read:,} items that it gave before this "
            "state was saved. Resume with a new source of the same items."
        )
    return items, held


def _tells_position(source_states: list[list[Any]]) -> bool:
    """A state that reading does not change, such as a seed, cannot bring a source back."""
    return bool(source_states) and not _is_same(source_states[0][1], source_states[-1][1])


def _skip(
    items: Iterator[Any], start: int, cursor: Cursor
) -> tuple[dict[int, Any], int, list[int]]:
    """Read from `start` as far as `cursor` did: its items to come, the count, and the checksums."""
    wanted = set(cursor.to_come())
    held = {}
    last: collections.deque[Any] = collections.deque(maxlen=len(cursor.checksums))
    count = start
    # A source that had ended must be brought to its end again.
    for item in itertools.islice(items, cursor.items_read - start + cursor.has_ended):
        if count in wanted:
            held[count] = unshared(item)
        last.append(item)
        count += 1
    return held, count, checksums_of_last(last)


def _is_same(first: Any, second: Any) -> bool:
    """Whether two states are equal, in all their values that can be compared."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        if first.keys() != second.keys():
            return False
        return all(_is_same(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_is_same, first, second))
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first.cpu(), second.cpu())
    equality: object = type(first).__eq__
    if type(second) is type(first) and equality is object.__eq__:
        return True
    return np.array_equal(first, second)


def unshared(item: Any) -> Any:
    """`item`, with a copy in place of each tensor in shared memory.

    A loader's workers send such tensors. Each keeps a file open, and a window would hold thousands.
    """
    if isinstance(item, Tensor):
        is_shared = item.is_cpu and item.layout == torch.strided and item.is_shared()
        return item.clone() if is_shared else item
    if not isinstance(item, _CONTAINERS):
        return item
    values: Iterable[Any] = item.values() if isinstance(item, Mapping) else item
    # This passes quickly over a long list of tokens.
    if not any(issubclass(kind, (Tensor, *_CONTAINERS)) for kind in set(map(type, values))):
        return item
    copies = [unshared(value) for value in values]
    if all(new is old for new, old in zip(copies, values, strict=True)):
        return item
    if isinstance(item, Mapping):
        mapping = copy.copy(item)
        for key, value in zip(item, copies, strict=True):
            mapping[key] = value
        return mapping
    is_named_tuple = hasattr(item, "_fields")
    return type(item)(*copies) if is_named_tuple else type(item)(copies)
