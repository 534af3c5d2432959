"""An adaptive sampler's saved state: how it is written, and read from any version.

docs/format.md describes the entries.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

import torch
from torch import Tensor

from ..module import CoreDPP
from ..support.precision import precise_device
from .epochs import Place
from .observations import UNSEEN, WIDTH, Seen, losses_behind
from .plan import STRATUM, History, Plan, widths_for

FORMAT_VERSION = 4
_NUMBERS = ("batch_size", "epoch", "position", "built_for", "feature_dim")
# The entries that each version added, and those that it added to a state with a plan.
_ADDED = {
    1: (*_NUMBERS, "format_version", "seed", "features", "errors"),
    2: ("losses",),
    3: ("leads", "suspicion", "epochs_planned"),
    4: ("attempt", "built_for_attempt", "draws", "lead_rates", "suspicion_rate"),
}
_ADDED_TO_PLAN = {1: ("chances", "cells"), 4: ("lasting",)}
_ONE_FOR_EACH_ITEM = ("errors", "losses", "leads", "lead_rates", "chances", "cells", "lasting")


@dataclass(frozen=True)
class SavedSampler:
    """All that an adaptive sampler has learnt, and where it stands.

    Attributes:
        place: The next batch.
        built_for: The pass that `plan` was made for, or None before the first.
        draws: How many items all ranks have drawn in that pass.
        feature_dim: The width of the model's features, or 0.
        dpp: The module that version 1 drew from.
    """

    batch_size: int
    seed: int
    place: Place
    built_for: Place | None
    draws: int
    feature_dim: int
    seen: Seen
    history: History
    plan: Plan | None
    dpp: CoreDPP | None = None


def write_state(saved: SavedSampler) -> dict[str, Tensor]:
    """The entries of the present version. The tables among them are not copies."""
    built_for = saved.built_for or Place(-1)
    numbers = {
        "format_version": FORMAT_VERSION,
        "batch_size": saved.batch_size,
        **saved.place._asdict(),
        "built_for": built_for.epoch,
        "built_for_attempt": built_for.attempt,
        "draws": saved.draws,
        "feature_dim": saved.feature_dim,
    }
    state = {name: torch.tensor(value, device="cpu") for name, value in numbers.items()}
    state["seed"] = _encode_seed(saved.seed)
    state |= saved.seen._asdict()
    state |= saved.history._asdict()
    if saved.plan is not None:
        state["chances"] = saved.plan.widths
        state["cells"] = saved.plan.clusters
        state["lasting"] = saved.plan.lasting
    return state


def read_state(
    state: Mapping[str, Tensor],
    num_items: int,
    batch_size: int,
    classes: Tensor | None,
    slots: int,
    steps: int,
) -> SavedSampler:
    """Check `state` whole, and read it for epochs of `steps` steps of `slots` items."""
    version = int(state.get("format_version", 0))
    _check(state, version, num_items, batch_size)
    errors = state["errors"]
    losses = state["losses"] if version > 1 else losses_behind(errors)
    history = History._make(
        state.get(name, zeros).to("cpu", torch.float32, copy=True)
        for name, zeros in History.empty(num_items)._asdict().items()
    )
    plan, dpp = _read_plan(state, batch_size, classes, slots)
    place = Place(int(state["epoch"]), int(state.get("attempt", 0)), int(state["position"]))
    built_for = pass_behind(int(state["built_for"]))
    if built_for is not None and version > 3:
        built_for = built_for._replace(attempt=int(state["built_for_attempt"]))
    elif built_for is not None and built_for.epoch == place.epoch:
        place = place._replace(attempt=built_for.attempt)
    draws = int(state.get("draws", 0))
    if plan is not None and version == 3:
        draws = steps * slots
        history = uncharged(history, draws)
    return SavedSampler(
        batch_size=batch_size,
        seed=_decode_seed(state["seed"]),
        place=place,
        built_for=built_for,
        draws=draws,
        feature_dim=int(state["feature_dim"]),
        seen=Seen(state["features"], errors, losses),
        history=history,
        plan=plan,
        dpp=dpp,
    )


def pass_behind(built_for: int) -> Place | None:
    """The pass that a saved number stands for. Up to version 3 its high bits hold the attempt."""
    if built_for < 0:
        return None
    attempt, epoch = divmod(built_for, 1 << 32)
    return Place(epoch, attempt)


def uncharged(history: History, draws: int) -> History:
    """The history of version 3, which counted all the `draws` of an epoch as it planned them.

    The leads and the suspicion stay, and their rates are 0, so nothing is counted twice.
    """
    epochs = history.epochs_planned - draws / len(history.leads)
    return history._replace(epochs_planned=epochs.clamp_min(0))


def plan_behind(dpp: CoreDPP, classes: Tensor | None, slots: int) -> Plan:
    """The plan of version 1, which drew nine batches in ten from `dpp` and shuffled the rest."""
    probs = 0.9 * dpp.inclusion_probs().cpu() + 0.1 * dpp.k / dpp.num_items
    clusters = dpp.partition.to("cpu", copy=True)
    return completed_plan(widths_for(probs, None, slots), clusters, classes, slots)


def completed_plan(widths: Tensor, clusters: Tensor, classes: Tensor | None, slots: int) -> Plan:
    """A plan from before version 4. Which part of it was due to errors is unknown, so all is."""
    even = torch.ones_like(widths, dtype=torch.float64)
    return Plan(widths, clusters, widths_for(even, classes, slots))


def _check(state: Mapping[str, Tensor], version: int, num_items: int, batch_size: int) -> None:
    if version > FORMAT_VERSION:
        _refuse("its format is newer than this code", "Upgrade torch_coredpp.")
    names = _entries_up_to(version, _ADDED)
    if {"chances", "cells", "lasting"} & state.keys():
        names += _entries_up_to(version, _ADDED_TO_PLAN)
    missing = [name for name in names if not isinstance(state.get(name), Tensor)]
    if missing:
        _refuse(f"it is damaged, with {missing} missing")

    saved = (state["errors"].numel(), int(state["batch_size"]))
    if saved != (num_items, batch_size):
        _refuse(
            f"it has (num_items, batch_size) = {saved}, and this sampler has "
            f"{(num_items, batch_size)}",
            "Build the sampler as it was when saved, and call resize after loading if need be.",
        )
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_ONE_FOR_EACH_ITEM, (num_items,))
    shapes["features"] = (num_items, WIDTH)
    if version > 3:
        shapes["seed"] = (state["seed"].numel(),)
    counts = ("epoch", "attempt", "position", "draws")
    is_sound = (
        all(state[name].shape == shapes.get(name, ()) for name in names)
        and all(state[name].isfinite().all() for name in names)
        and all(state.get(name, 0) >= 0 for name in counts)
        and (state["errors"].abs() <= -UNSEEN).all()
    )
    if not is_sound:
        _refuse("it is damaged, since some of its values are impossible")


def _entries_up_to(version: int, added: dict[int, tuple[str, ...]]) -> list[str]:
    return [name for since, names in added.items() if since <= max(version, 1) for name in names]


def _read_plan(
    state: Mapping[str, Tensor], batch_size: int, classes: Tensor | None, slots: int
) -> tuple[Plan | None, CoreDPP | None]:
    module = {name.removeprefix("dpp."): state[name] for name in state if name.startswith("dpp.")}
    if module:
        dpp = CoreDPP(batch_size).to(precise_device(state["features"].device))
        dpp.load_state_dict(module)
        return plan_behind(dpp, classes, slots), dpp
    if "chances" not in state:
        return None, None
    widths = _read_widths(state["chances"], slots)
    clusters = state["cells"].to("cpu", copy=True).long()
    if "lasting" not in state:
        return completed_plan(widths, clusters, classes, slots), None
    return Plan(widths, clusters, _read_widths(state["lasting"], slots)), None


def _read_widths(saved: Tensor, slots: int) -> Tensor:
    widths = saved.to("cpu", copy=True).long()
    if widths.min() <= 0 or widths.max() > STRATUM or widths.sum() % STRATUM:
        _refuse("it is damaged, since its chances do not add up")
    if widths.sum() == slots * STRATUM:
        return widths
    # It was saved under another number of ranks.
    return widths_for(widths.double(), None, slots)


def _encode_seed(seed: int) -> Tensor:
    """The seed's bytes, since half of what `torch.seed` gives is too large for an int64."""
    digits = seed.to_bytes(seed.bit_length() // 8 + 1, "little", signed=True)
    return torch.tensor(list(digits), dtype=torch.uint8, device="cpu")


def _decode_seed(saved: Tensor) -> int:
    if saved.ndim == 0:
        return int(saved)
    return int.from_bytes(bytes(saved.tolist()), "little", signed=True)


def _refuse(reason: str, remedy: str = "Load an intact copy.") -> NoReturn:
    raise ValueError(f"Cannot load this sampler state: {reason}. {remedy}")
