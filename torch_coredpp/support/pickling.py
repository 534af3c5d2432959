"""Pickles that name public classes alone, so that private ones are free to move.

A public object pickles each private one that it holds as a dict, under a key of the saved format.
"""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

_KEY = "pickled as"
_CLASSES: dict[str, Any] = {}
_KEYS: dict[type, str] = {}


def pickled_as(key: str) -> Callable[[T], T]:
    """Let a private class be held in pickles. Once released, `key` must never change."""

    def register(kind: T) -> T:
        _CLASSES[key], _KEYS[kind] = kind, key
        return kind

    return register


def publish(module: str, *classes: type) -> None:
    """Make pickles and tracebacks name `classes` by the public `module` that exports them."""
    for kind in classes:
        kind.__module__ = module


class PlainPickle:
    """For a public class that holds private objects."""

    def __getstate__(self) -> dict[str, Any]:
        return packed(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(unpacked(state))


def packed(attributes: dict[str, Any]) -> dict[str, Any]:
    """`attributes`, with each private object among them turned into a dict."""
    return {name: _pack(value) for name, value in attributes.items()}


def unpacked(attributes: dict[str, Any]) -> dict[str, Any]:
    """Undo `packed`. Objects that an older pickle holds whole stay as they are."""
    return {name: _unpack(value) for name, value in attributes.items()}


def _pack(value: Any) -> Any:
    if type(value) not in _KEYS:
        return value
    if isinstance(value, tuple):
        attributes = value._asdict()  # type: ignore[attr-defined]
    else:
        attributes = value.__getstate__() if hasattr(value, "__getstate__") else vars(value)
    return {_KEY: _KEYS[type(value)], "attributes": packed(attributes)}


def _unpack(value: Any) -> Any:
    if type(value) is not dict or _KEY not in value:
        return value
    kind, attributes = _CLASSES[value[_KEY]], unpacked(value["attributes"])
    if issubclass(kind, tuple):
        return kind(**attributes)
    restored = object.__new__(kind)
    if hasattr(kind, "__setstate__"):
        restored.__setstate__(attributes)
    else:
        vars(restored).update(attributes)
    return restored
