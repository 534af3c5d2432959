"""What the samplers exchange among processes. No other file here knows of process groups.

Elsewhere `rank` and `world_size` are only numbers, which say whose share of an epoch to yield.
Two things cannot be worked out from them: what the other processes have observed, and a result
that each might round differently, such as a fit or a plan. The first process's result serves all.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor, nn

from ..items.ranks import Ranks, default_group, host_group
from ..items.rows import Rows
from ..module import CoreDPP
from ..support.types import ProcessGroup

T = TypeVar("T")


class Peers:
    """The processes whose adaptive samplers learn together. With no group, this one alone.

    Attributes:
        chosen_group: The group that the user passed, or None for the default one.
        count: How many processes there are, as of the last `connect`.
    """

    def __init__(self, chosen_group: ProcessGroup) -> None:
        self.chosen_group = chosen_group
        self.count = 1
        self._group: ProcessGroup = None
        # Sizes and plans go between the hosts, so that no one waits for a device. Rows go between
        # the devices. Both are set up by the first exchange.
        self._hosts: Ranks | None = None
        self._devices: Ranks | None = None

    def connect(self, world_size: int) -> None:
        """Find the group. A program may start it after it has made the sampler."""
        group = self.chosen_group
        if group is None and world_size > 1 and dist.is_available() and dist.is_initialized():
            group = default_group(world_size)
            if group is None:
                raise ValueError(
                    f"world_size={world_size}, but {dist.get_world_size()} processes are running. "
                    "Pass group= with the ranks that share this dataset."
                )
        if group is not self._group:
            self._group = group
            self._hosts = None
            self._devices = None
            self.count = 1 if group is None else dist.get_world_size(group)

    def start_exchange(self, rows: Tensor) -> Callable[[], Tensor]:
        """Send `rows` to all. The result waits for everyone's, each padded with rows of zeros."""
        if self._group is None:
            return lambda: rows
        if self._hosts is None:
            self._hosts = Ranks(host_group(self._group), rows.device)
        if self._devices is None or self._devices.device != rows.device:
            self._devices = Ranks(self._group, rows.device)
        padding = self._hosts.largest(len(rows)) - len(rows)
        return self._devices.start_gathering(nn.functional.pad(rows, (0, 0, 0, padding)))

    def agree_on(self, value: T) -> T:
        """The first process's `value`, once the processes have exchanged anything."""
        if self._hosts is None:
            return value
        return self._hosts.first(value)


def fit_once(dpp: CoreDPP, rows: Rows, rank: int, world_size: int, **options: Any) -> None:
    """Fit on the first process for all, if the ranks are those of the default group."""
    group = default_group(world_size)
    if group is not None and dist.get_rank(group) != rank:
        group = None
    ranks = Ranks(group, dpp.device)
    with ranks.together():
        # A process with other sizes or settings needs a fit of its own.
        forms = ranks.all_gather_object((len(rows), rows.dim, dpp.settings))
        takes_first_fit = ranks.rank > 0 and forms[ranks.rank] == forms[0]
        if not takes_first_fit:
            dpp.fit(rows.held_on(dpp.device), **options)
        if not ranks.sharded:
            return
        state = {}
        if ranks.rank == 0:
            state = {name: value.cpu() for name, value in dpp.state_dict().items()}
        state = ranks.first(state)
        if takes_first_fit:
            dpp.load_state_dict(state)
