"""How objects are pickled and copied, so that no private class or attribute is frozen by a file.

A pickle holds two things for an object:

- Its public attributes, by name. These are its constructor's arguments, what torch keeps in any
  module, and whatever a user or a subclass has added.
- A *record* in place of its private attributes: a dict of tensors and plain values, which is a
  `state_dict` where the class has one. Its `_write_record` shows the entries.

A class with private attributes inherits `SavedByRecord`, and writes and reads its own record.
Loading calls `rebuild`, which hands an empty object its record, and then `__setstate__`, which sets
the public attributes. Keys and the entries of records never change once released.
"""

import copyreg
import functools
import multiprocessing.context
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from .support.precision import without_gradients

__all__ = ["rebuild", "restore"]

Record = dict[str, Any]
Attributes = dict[str, Any]
SetState = Callable[[Any, Any], None]
Kind = TypeVar("Kind", bound=type)

# Every class that a pickle may name, by its key.
CLASSES: dict[str, Any] = {}
# For pickles from before there were records. `_compat` lists, by key, a function that takes the
# private attributes out of such a state and returns their record, or None if it has none.
CONVERTERS: dict[str, Callable[[Attributes], Record | None]] = {}
# An entry of a state that stands where the private attributes were taken out.
_PRIVATE_PLACEHOLDER = "private attributes"


def rebuild(key: str, record: Record, subclass: type | None = None) -> Any:
    """Make an object from its record. Pickles call this, and programs have no need to.

    Args:
        key: The name of the object's class in saved files.
        record: What stands for the object's private attributes.
        subclass: The user's own class, if the object is of one.

    Returns:
        The object, whose public attributes pickle then sets.

    Raises:
        ValueError: If the key is one of a newer release.

    Example:
        >>> type(rebuild("WithIndices", {})).__name__
        'WithIndices'
    """
    kind = _class_of(key)
    thing = object.__new__(subclass or kind)
    with without_gradients():
        thing._read_record(record)
    return thing


def restore(key: str, *values: Any) -> Any:
    """Make an object that has no record. Pickles call this, and programs have no need to.

    Args:
        key: The name of the object's class in saved files.
        *values: The fields of a named tuple, or the arguments of an exception.

    Returns:
        The object, whose attributes pickle then sets.

    Raises:
        ValueError: If the key is one of a newer release.

    Example:
        >>> restore("Estimate", 0.5, 0.1)
        Estimate(value=0.5, standard_error=0.1)
    """
    kind = _class_of(key)
    return kind.__new__(kind, *values)


def _class_of(key: str) -> Any:
    if key not in CLASSES:
        raise ValueError(f"This pickle holds a {key!r} of a newer release. Upgrade torch_coredpp.")
    return CLASSES[key]


class SavedByRecord:
    """A class whose pickles and copies hold a record in place of its private attributes.

    Attributes:
        _saved_as: The name of the class in saved files. A user's subclass is saved as itself.
        _private_attributes: Those that the record stands for. All others are saved by name.
    """

    _saved_as: ClassVar[str]
    _private_attributes: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_saved_as" in vars(cls):
            CLASSES[cls._saved_as] = cls
        if _has_own_setstate(cls) and not hasattr(cls.__setstate__, "sets_whole_state"):
            cls.__setstate__ = _given_whole_state(cls.__setstate__)  # type: ignore[method-assign,assignment]

    def _write_record(self) -> Record:
        """What stands for the private attributes."""
        return {}

    def _read_record(self, record: Record) -> None:
        """Fill an empty object, before its public attributes are set.

        It must call nothing that a subclass may override, nor the user's objects, which may not
        have been filled themselves. Nor may it compute with the values of tensors, which the file
        format from before torch 1.6 reads last. A `cached_property` can do that on first use.
        """

    def _public_among(self, attributes: Attributes) -> Attributes:
        private = self._private_attributes
        return {name: value for name, value in attributes.items() if name not in private}

    def __getstate__(self) -> Any:
        return dict(vars(self))

    def __reduce__(self) -> tuple[Any, ...]:
        record = self._write_record()
        _keep_for_a_spawned_worker(record)
        arguments: tuple[Any, ...] = (self._saved_as, record)
        if type(self) is not CLASSES[self._saved_as]:
            arguments += (type(self),)
        state = self.__getstate__()
        if isinstance(state, dict):
            public = self._public_among(state)
            if len(public) < len(state) and _has_own_setstate(type(self)):
                public[_PRIVATE_PLACEHOLDER] = None
            state = public
        return rebuild, arguments, state

    def __setstate__(self, state: Attributes) -> None:
        state = _whole_state(self, state)
        # A module adds the attributes that the pickles of an older torch lack.
        set_state = getattr(super(), "__setstate__", vars(self).update)
        set_state(state)


def _has_own_setstate(kind: type[SavedByRecord]) -> bool:
    return kind.__setstate__ is not SavedByRecord.__setstate__


def _whole_state(thing: SavedByRecord, state: Attributes) -> Attributes:
    """`state` with today's private attributes, wherever the pickled state had any."""
    state = dict(state)
    was_rebuilt = bool(vars(thing))
    if not was_rebuilt and thing._saved_as in CONVERTERS:
        # The pickle is from before there were records.
        record = CONVERTERS[thing._saved_as](state)
        if record is None:
            return state
        with without_gradients():
            thing._read_record(record)
        return vars(thing) | state
    if _PRIVATE_PLACEHOLDER in state:
        # The state is for a subclass's own `__setstate__`.
        del state[_PRIVATE_PLACEHOLDER]
        return vars(thing) | state
    return state


def _given_whole_state(set_state: SetState) -> SetState:
    """A subclass's own `__setstate__`, whose author expects all of `__dict__` in the state."""

    @functools.wraps(set_state)
    def set_whole_state(thing: SavedByRecord, state: Any) -> None:
        from_record = dict(vars(thing))
        if isinstance(state, dict):
            set_state(thing, _whole_state(thing, state))
            # It may have replaced `__dict__` by a state of 0.2.0, which has no placeholder.
            vars(thing).update(from_record | vars(thing))
            return
        # A state of another shape hides the private attributes of the release that wrote it.
        set_state(thing, state)
        attributes = dict(vars(thing))
        vars(thing).clear()
        if from_record:
            vars(thing).update(from_record)
            attributes = thing._public_among(attributes)
        SavedByRecord.__setstate__(thing, attributes)

    set_whole_state.sets_whole_state = True  # type: ignore[attr-defined]
    return set_whole_state


def _keep_for_a_spawned_worker(record: Record) -> None:
    """A worker gets tensors as open files, which must outlast the pickling that made them."""
    worker = multiprocessing.context.get_spawning_popen()
    if worker is not None:
        weakref.finalize(worker, record.clear)


def saved_by_key(key: str) -> Callable[[Kind], Kind]:
    """For a result or an error with no private attributes: pickles name `key`, not its module."""

    def register(kind: Kind) -> Kind:
        def reduce(thing: Any) -> tuple[Any, ...]:
            maker, arguments, *state = thing.__reduce_ex__(2)
            # An exception is made by calling its class. Other makers take the class as an argument.
            values = arguments if maker is kind else arguments[1:]
            return restore, (key, *values), *state

        CLASSES[key] = kind
        copyreg.pickle(kind, reduce)
        return kind

    return register


def device_marker(device: torch.device) -> Tensor:
    """A record's entry "probe", by which `map_location` moves the object's device too."""
    return torch.zeros((), device=device)


def device_with_values(tensor: Tensor) -> torch.device:
    """The device of a record's tensor, for an object that is computed from its record's values."""
    if tensor.is_meta:
        raise ValueError(
            "This object is rebuilt from the values of its tensors, and they have not been read. "
            "Load it onto a device other than 'meta'."
        )
    return tensor.device
