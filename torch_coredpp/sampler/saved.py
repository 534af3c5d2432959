"""The adaptive sampler's saved form, in every released format."""

from collections.abc import Mapping
from typing import NoReturn

from torch import Tensor

from ..module import CoreDPP
from ..support.precision import precise_device
from .dealing import RUN, Plan, chances_for
from .observations import UNSEEN, WIDTH, Seen, losses_behind

__all__ = ["FORMAT_VERSION", "SCALARS", "plan_behind", "read"]

FORMAT_VERSION = 2
SCALARS = ("format_version", "batch_size", "seed", "epoch", "position", "built_for", "feature_dim")


def read(
    state: Mapping[str, Tensor], num_items: int, batch_size: int, places: int
) -> tuple[Seen, Plan | None, CoreDPP | None]:
    """What was seen, the plan for batches of `places` over all ranks, and version 1's module."""
    version = int(state.get("format_version", 0))
    if version > FORMAT_VERSION:
        _refuse("its format is newer than this code", "Upgrade torch_coredpp.")
    names = [*SCALARS, *Seen._fields[: 2 if version < 2 else 3]]
    names += ["chances", "cells"] if {"chances", "cells"} & state.keys() else []
    if missing := [name for name in names if not isinstance(state.get(name), Tensor)]:
        _refuse(f"it is damaged, with {missing} missing")
    features, errors = state["features"], state["errors"]
    saved, own = (errors.numel(), int(state["batch_size"])), (num_items, batch_size)
    if saved != own:
        _refuse(
            f"it has (num_items, batch_size) = {saved}, and this sampler has {own}",
            "Build the sampler as it was when saved.",
        )
    seen = Seen(features, errors, losses_behind(errors) if version < 2 else state["losses"])
    if not (
        features.shape == (num_items, WIDTH)
        and all(state[name].shape == (num_items,) for name in names[len(SCALARS) + 1 :])
        and all(values.isfinite().all() for values in seen)
        and (errors.abs() <= -UNSEEN).all()
        and min(state["epoch"], state["position"]) >= 0
    ):
        _refuse("it is damaged, since some of its values are impossible")
    if module := {key[4:]: value for key, value in state.items() if key.startswith("dpp.")}:
        dpp = CoreDPP(batch_size).to(precise_device(features.device))
        dpp.load_state_dict(module)
        return seen, plan_behind(dpp, places), dpp
    if "chances" not in state:
        return seen, None, None
    chances, cells = (state[name].to("cpu", copy=True).long() for name in ("chances", "cells"))
    if chances.min() <= 0 or chances.max() > RUN or chances.sum() % RUN:
        _refuse("it is damaged, since its chances do not add up")
    if chances.sum() != places * RUN:
        # It was saved under another number of ranks.
        chances = chances_for(chances.double(), None, places)
    return seen, Plan(chances, cells), None


def plan_behind(dpp: CoreDPP, places: int) -> Plan:
    """The chances of version 1, which drew nine batches in ten from `dpp` and shuffled the rest."""
    probs = 0.9 * dpp.inclusion_probs().cpu() + 0.1 * dpp.k / dpp.num_items
    return Plan(chances_for(probs, None, places), dpp.partition.to("cpu", copy=True))


def _refuse(reason: str, remedy: str = "Load an intact copy.") -> NoReturn:
    raise ValueError(f"Cannot load this sampler state: {reason}. {remedy}")
