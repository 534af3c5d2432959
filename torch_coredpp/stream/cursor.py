"""How far one worker's pass over a stream has come, which is what a `state_dict` holds.

A state names the items that are still to come by their indices in the source, and holds none of
them. A resumed pass reads them again, and need not embed them. So it is exact even if the function
that embeds has changed, as a model does in training.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from torch import Tensor
from torch.utils.data import get_worker_info

FORMAT_VERSION = 1
# Until `set_epoch` is called, the source keeps whatever epoch the user has given it.
NO_EPOCH = -1


def this_worker() -> list[int]:
    """This worker's id and the number of workers, or nothing outside a worker."""
    worker = get_worker_info()
    return [] if worker is None else [worker.id, worker.num_workers]


@dataclass
class Cursor:
    """Its fields are the entries of a state. Their values are replaced, and never changed.

    Attributes:
        items_read: How many items the source has given. An item's index is its number among them.
        items_kept: How many of those were kept.
        has_ended: Whether the source has ended.
        order: The indices of the items that the last window dealt into batches.
        position: How many of those have been yielded.
        waiting: The indices of the kept items that did not fill a batch.
        waiting_rows: Their embeddings, or None before the first window.
        source_states: Pairs of a count of items read and the source's state at that time, oldest
            first. There is one before each window that holds an item of `order` or `waiting`, and
            one before and after the last window. A source without a state leaves this empty.
        checksums: Those of the last few items read, if the source has a state.
    """

    epoch: int
    worker: list[int] = field(default_factory=this_worker)
    items_read: int = 0
    items_kept: int = 0
    has_ended: bool = False
    order: list[int] = field(default_factory=list)
    position: int = 0
    waiting: list[int] = field(default_factory=list)
    waiting_rows: Tensor | None = None
    source_states: list[list[Any]] = field(default_factory=list)
    checksums: list[int] = field(default_factory=list)

    def to_come(self) -> list[int]:
        """The indices of the items that were read and kept, and are not yet yielded."""
        return self.order[self.position :] + self.waiting

    def require_own_worker(self) -> None:
        """Refuse to resume another worker's pass, which has read other items."""
        if self.worker != this_worker():
            raise ValueError(
                f"This state is that of {_describe(self.worker)}, and it is resumed in "
                f"{_describe(this_worker())}. Save and load the state of torchdata's "
                "StatefulDataLoader, with the same num_workers."
            )


def write_state(cursor: Cursor, settings: dict[str, Any]) -> dict[str, Any]:
    """The `state_dict` of a stream with these `settings`."""
    state = {"format_version": FORMAT_VERSION, "settings": settings} | vars(cursor)
    if cursor.waiting_rows is not None:
        state["waiting_rows"] = cursor.waiting_rows.cpu()
    return state


def read_state(state: Mapping[str, Any], settings: dict[str, Any]) -> Cursor:
    """The cursor in a `state_dict`, if a stream with the same `settings` wrote that."""
    names = [entry.name for entry in fields(Cursor)]
    version = state.get("format_version", FORMAT_VERSION)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This state has format version {version}, which is newer than {FORMAT_VERSION}. "
            "Upgrade torch_coredpp."
        )
    missing = [name for name in ("format_version", "settings", *names) if name not in state]
    if missing:
        raise ValueError(
            f"This is not the state of a stream, since it lacks {missing[0]!r}. Pass what "
            "stream.state_dict() gave. The state of a loader goes to loader.load_state_dict."
        )
    for name, value in settings.items():
        saved = state["settings"][name]
        if saved != value:
            raise ValueError(
                f"This state was saved with {name}={saved!r}, and the stream has {name}={value!r}. "
                f"Pass {name}={saved!r} to diverse_stream."
            )
    return Cursor(**{name: state[name] for name in names})


def _describe(worker: list[int]) -> str:
    if not worker:
        return "the main process"
    return f"worker {worker[0]} of {worker[1]}"
