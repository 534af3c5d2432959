"""Check and read an adaptive sampler's saved state, of any version. See docs/format.md."""

from collections.abc import Mapping
from typing import NoReturn

from torch import Tensor

from ..module import CoreDPP
from ..support.precision import precise_device
from .observations import UNSEEN, WIDTH, Seen, losses_behind
from .plan import STRATUM, History, Plan, widths_for

FORMAT_VERSION = 3
SCALARS = ("format_version", "batch_size", "seed", "epoch", "position", "built_for", "feature_dim")


def read_state(
    state: Mapping[str, Tensor], num_items: int, batch_size: int, slots: int
) -> tuple[Seen, Plan | None, CoreDPP | None]:
    """What was seen, the plan for steps of `slots` items, and version 1's module."""
    version = int(state.get("format_version", 0))
    if version > FORMAT_VERSION:
        _refuse("its format is newer than this code", "Upgrade torch_coredpp.")
    names = [*SCALARS, *Seen._fields[: 2 if version < 2 else 3]]
    history = list(History._fields) if version > 2 else []
    names += ["chances", "cells"] if {"chances", "cells"} & state.keys() else []
    if missing := [name for name in names + history if not isinstance(state.get(name), Tensor)]:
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
        and all(values.isfinite().all() for values in (*seen, *(state[name] for name in history)))
        and [state[name].shape for name in history] in ([], [(num_items,), (), ()])
        and (errors.abs() <= -UNSEEN).all()
        and min(state["epoch"], state["position"]) >= 0
    ):
        _refuse("it is damaged, since some of its values are impossible")
    if module := {key[4:]: value for key, value in state.items() if key.startswith("dpp.")}:
        dpp = CoreDPP(batch_size).to(precise_device(features.device))
        dpp.load_state_dict(module)
        return seen, plan_behind(dpp, slots), dpp
    if "chances" not in state:
        return seen, None, None
    widths, clusters = (state[name].to("cpu", copy=True).long() for name in ("chances", "cells"))
    if widths.min() <= 0 or widths.max() > STRATUM or widths.sum() % STRATUM:
        _refuse("it is damaged, since its chances do not add up")
    if widths.sum() != slots * STRATUM:
        # It was saved under another number of ranks.
        widths = widths_for(widths.double(), None, slots)
    return seen, Plan(widths, clusters), None


def plan_behind(dpp: CoreDPP, slots: int) -> Plan:
    """The plan of version 1, which drew nine batches in ten from `dpp` and shuffled the rest."""
    probs = 0.9 * dpp.inclusion_probs().cpu() + 0.1 * dpp.k / dpp.num_items
    return Plan(widths_for(probs, None, slots), dpp.partition.to("cpu", copy=True))


def _refuse(reason: str, remedy: str = "Load an intact copy.") -> NoReturn:
    raise ValueError(f"Cannot load this sampler state: {reason}. {remedy}")
