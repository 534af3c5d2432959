"""Items sharded over processes. With no process group, every exchange is the identity."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..saving import saved_by_key
from ..support.memory import chunk_elements

Value = TypeVar("Value")


@saved_by_key("PeerError")
class PeerError(RuntimeError):
    """Raised on the other ranks when one rank fails in a call that was given a `group`.

    The failed rank raises its own error, and this one quotes it. So no rank is left waiting.

    Example:
        >>> issubclass(PeerError, RuntimeError)
        True
    """


class Ranks:
    """Exchanges among the ranks of `group`. Items are numbered in rank order, shard by shard.

    Attributes:
        counts: The number of items on each rank, once `lay_out` has run.
        own: This rank's range of item numbers.
        chunk_elements: The least of the ranks' chunk sizes, by which all must cut shared work.
    """

    def __init__(self, group: Any, device: torch.device) -> None:
        self.group = group
        self.device = device
        self.sharded = group is not None
        self.rank = 0
        self.size = 1
        config = "cpu:gloo"
        if self.sharded:
            self.rank = dist.get_rank(group)
            self.size = dist.get_world_size(group)
            config = dist.get_backend_config(group)
        self._comm_device = _comm_device(config, device)
        # Backends never meet, so ranks on unlike devices exchange through the host if they can.
        self._common_device = torch.device("cpu") if "cpu:" in config else self._comm_device
        self.chunk_elements = chunk_elements(device)
        self.counts = [0]
        self.own = slice(0, 0)

    @property
    def total(self) -> int:
        """The number of items on all ranks."""
        return sum(self.counts)

    def lay_out(self, count: int) -> "Ranks":
        """Number the items, given that this rank has `count`."""
        shards = self.all_gather_object((count, self._comm_device.type, self.chunk_elements))
        counts, kinds, chunk_sizes = zip(*shards, strict=True)
        self.counts = list(counts)
        self.chunk_elements = min(chunk_sizes)
        if len(set(kinds)) > 1:
            self._comm_device = self._common_device
        start = sum(self.counts[: self.rank])
        self.own = slice(start, start + count)
        return self

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Turn an error on any rank into an error on all, rather than a hang."""
        try:
            yield
        except PeerError:
            raise
        except Exception as error:
            self._share_errors(f"{type(error).__name__}: {error}")
            raise
        self._share_errors()

    def all_gather_object(self, value: Any) -> list[Any]:
        """Every rank's `value`, a small Python object."""
        if not self.sharded:
            return [value]
        self._share_errors()
        return self._gather_objects(value)

    def check_agreement(self, value: Any, what: str) -> None:
        """Refuse ranks whose `value` differs."""
        values = self.all_gather_object(value)
        if any(other != values[0] for other in values):
            raise ValueError(f"The ranks' {what} differ: {values}. Make them alike on every rank.")

    def first(self, value: Any) -> Any:
        """The first rank's `value`, a small Python object."""
        return self.all_gather_object(value)[0]

    def on_rank_zero(self, function: Callable[[], Value]) -> Value:
        """What `function` gives on the first rank, the only one to run it.

        Tensors in the result, also within tuples and lists, arrive on each rank's own device.
        """
        if not self.sharded:
            return function()
        message = [None]
        if self.rank == 0:
            message = [_with_tensors_on(torch.device("cpu"), function())]
        self._share_errors()
        with self._device_for_objects():
            dist.broadcast_object_list(message, dist.get_global_rank(self.group, 0), self.group)
        return _with_tensors_on(self.device, message[0])

    def reduce(self, values: Tensor) -> Tensor:
        """The elementwise sum over ranks."""
        if not self.sharded:
            return values
        self._share_errors()
        sent = values.to(self._comm_device, copy=True).contiguous()
        dist.all_reduce(sent, dist.ReduceOp.SUM, self.group)
        return sent.to(values.device)

    def largest(self, count: int) -> int:
        """The largest of the ranks' counts. It waits for no device if the hosts can talk."""
        self._share_errors()
        counts = torch.tensor(count, device=self._common_device)
        dist.all_reduce(counts, dist.ReduceOp.MAX, self.group)
        return int(counts)

    def join(self, values: Tensor) -> Tensor:
        """One value for every item, from one for each of this rank's."""
        if not self.sharded:
            return values
        joined = values.new_zeros(self.total)
        joined[self.own] = values
        return self.reduce(joined)

    def start_gathering(self, values: Tensor) -> Callable[[], Tensor]:
        """Send `values`, of one shape on all ranks. What it returns waits, and joins them."""
        if not self.sharded:
            return lambda: values
        sent = values.to(self._comm_device).contiguous()
        pieces = [torch.empty_like(sent) for _ in range(self.size)]
        work = dist.all_gather(pieces, sent, self.group, async_op=True)

        def finish() -> Tensor:
            work.wait()
            return torch.cat(pieces).to(values.device)

        return finish

    def all_gather_results(
        self, results: Iterable[tuple[Tensor, ...]]
    ) -> list[Iterable[tuple[Tensor, ...]]]:
        """Every rank's tuples of tensors, whatever their shapes."""
        if not self.sharded:
            return [results]
        sent = [[part.to("cpu", copy=True) for part in result] for result in results]
        return [
            [tuple(part.to(self.device) for part in result) for result in found]
            for found in self.all_gather_object(sent)
        ]

    def exchange_rows(self, wanted: list[Tensor], read: Callable[[Tensor], Tensor]) -> Tensor:
        """The rows of the items `wanted[rank]`. Each rank sends the others what it can `read`."""
        if not self.sharded:
            return read(wanted[0])
        local = [self.localise(items)[1] for items in wanted]
        sent = read(torch.cat(local))
        if any(self.all_gather_object(sent.dtype == torch.float64)):
            sent = sent.double()
        sent = sent.to(self._comm_device)
        ends = torch.tensor(self.counts, device="cpu").cumsum(0).to(self.device)
        owners = torch.searchsorted(ends, wanted[self.rank], right=True)
        received = sent.new_empty(len(owners), sent.shape[1])
        received_sizes = owners.bincount(minlength=self.size).tolist()
        sent_sizes = [len(rows) for rows in local]
        self._share_errors()
        dist.all_to_all_single(received, sent, received_sizes, sent_sizes, group=self.group)
        del sent
        # The rows arrive rank by rank, and go back into the order in which they were wanted.
        arrival = owners.argsort(stable=True).argsort()
        return received.to(self.device)[arrival]

    def localise(self, items: Tensor) -> tuple[Tensor, Tensor]:
        """The positions in `items` that this rank holds, and their rows in its shard."""
        if not self.sharded:
            return torch.arange(len(items), device=items.device), items
        positions = ((items >= self.own.start) & (items < self.own.stop)).nonzero().squeeze(1)
        return positions, items[positions] - self.own.start

    def _share_errors(self, failure: str | None = None) -> None:
        """An all-reduce of error flags. It precedes each exchange, so a failed rank meets it."""
        if not self.sharded:
            return
        failed = torch.tensor(int(failure is not None), device=self._common_device)
        dist.all_reduce(failed, group=self.group)
        if failed:
            failures = self._gather_objects(failure)
            if failure is None:
                rank = next(rank for rank, message in enumerate(failures) if message)
                raise PeerError(f"The sharded call failed on rank {rank}. {failures[rank]}")

    def _gather_objects(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * self.size
        with self._device_for_objects():
            dist.all_gather_object(values, value, self.group)
        return values

    def _device_for_objects(self) -> contextlib.AbstractContextManager[Any]:
        """Objects travel through the current GPU, which need not be this rank's."""
        if self._comm_device.type == "cuda":
            return torch.cuda.device(self._comm_device)
        return contextlib.nullcontext()


def _with_tensors_on(device: torch.device, value: Any) -> Any:
    if isinstance(value, Tensor):
        # A view would be pickled with all of its storage.
        return value.to(device, copy=True)
    if not isinstance(value, tuple | list):
        return value
    parts = [_with_tensors_on(device, part) for part in value]
    if hasattr(value, "_fields"):
        return type(value)(*parts)
    return type(value)(parts)


def host_group(group: Any) -> Any:
    """A group of the same ranks that exchanges CPU tensors. Its ranks must call this together.

    A subgroup without such a backend stays as it is. torch names groups by a counter, so one that
    only some ranks made would spoil the user's next `new_group`.
    """
    is_subgroup = dist.get_world_size(group) < dist.get_world_size()
    if "cpu:" in dist.get_backend_config(group) or is_subgroup:
        return group
    return dist.new_group(backend="gloo")


def default_group(world_size: int) -> Any:
    """The default process group if it has `world_size` ranks, and more than one. Else None."""
    is_running = world_size > 1 and dist.is_available() and dist.is_initialized()
    if is_running and dist.get_world_size() == world_size:
        return dist.group.WORLD
    return None


def _comm_device(config: str, device: torch.device) -> torch.device:
    """Where to hold what is sent, for backends such as "cpu:gloo,cuda:nccl"."""
    backends = {}
    for pair in config.split(","):
        device_type, _, backend = pair.partition(":")
        backends[device_type] = backend
    if backends.get(device.type, "gloo") != "gloo":
        return device
    if "cpu" in backends:
        return torch.device("cpu")
    return torch.device(next(iter(backends)))
