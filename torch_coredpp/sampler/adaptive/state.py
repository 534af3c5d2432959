"""An adaptive sampler's saved state: how it is written, and read from any version.

Beside the entries of `../state`, it has these. Those with a value for each item are marked (N).

- `built_for`, `built_for_attempt`: the epoch and the attempt of the plan, or -1 without a plan.
- `draws`: how many items all ranks together have drawn from that plan.
- `feature_dim`: the width of the observed features, or 0 before any.
- `features` (N, 32) and `losses` (N): the last ones seen. The seed fixes the projection.
- `errors` (N): 1 - exp(-loss). It is -1 if the item was seen without a loss, -1.5 if its rows were
  never finite, and -2 if it is unseen.
- `leads` (N) and `suspicion`: as in `plan`, at the time that the plan was made.
- `lead_rates` (N) and `suspicion_rate`: what N draws from the plan add to those.
- `epochs_planned`: the number of draws from earlier plans, over N.
- `chances` (N): each item's probability of being in a step, in units of 2⁻⁴⁰. `lasting` (N) is the
  same without the favour for errors, and `cells` (N) is the cluster by which an item is ordered.
- `device_type`: only if the features came from a device, its kind in ASCII. Plans are made there.

Before version 4 the seed is an int64, and the epoch in progress counts in full towards the leads.
For the rest of that epoch, `errors_only=True` also undoes the favour for rare groups. Version 1
holds a `CoreDPP` under `dpp.*`, whose probabilities serve for the rest of its epoch.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...module import CoreDPP
from ...support.precision import precise_device
from ..epochs import Cursor
from ..state import State, as_tensors, decode_seed, encode_seed, refuse
from .observations import NUM_FEATURES, UNSEEN, Seen
from .plan import FIXED_ONE, History, Plan, fixed_probs
from .steps import Layout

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
# "chances" and "cells" are the saved names of a plan's probabilities and clusters.
_ONE_FOR_EACH_ITEM = ("errors", "losses", "leads", "lead_rates", "chances", "cells", "lasting")


@dataclass(frozen=True)
class SavedSampler:
    """All that an adaptive sampler has learnt, and where it stands.

    Attributes:
        cursor: The next batch.
        built_for: The pass that `plan` was made for, or None before the first.
        draws: How many items have been drawn from that plan, on all ranks together.
        feature_dim: The width of the model's features, or 0.
        device_type: The kind of device that they came from.
        dpp: The module that version 1 drew from.
    """

    batch_size: int
    seed: int
    cursor: Cursor
    built_for: Cursor | None
    draws: int
    feature_dim: int
    device_type: str
    seen: Seen
    history: History
    plan: Plan | None
    dpp: CoreDPP | None = None


def write_state(saved: SavedSampler) -> dict[str, Tensor]:
    """The entries of the present version. The tables among them are not copies."""
    built_for = saved.built_for or Cursor(-1)
    numbers = {
        "format_version": FORMAT_VERSION,
        "batch_size": saved.batch_size,
        **saved.cursor._asdict(),
        "built_for": built_for.epoch,
        "built_for_attempt": built_for.attempt,
        "draws": saved.draws,
        "feature_dim": saved.feature_dim,
    }
    state = as_tensors(numbers)
    state["seed"] = encode_seed(saved.seed)
    if saved.device_type != "cpu":
        letters = list(saved.device_type.encode())
        state["device_type"] = torch.tensor(letters, dtype=torch.uint8, device="cpu")
    state |= saved.seen._asdict()
    state |= saved.history._asdict()
    if saved.plan is not None:
        state["chances"] = saved.plan.probs
        state["cells"] = saved.plan.clusters
        state["lasting"] = saved.plan.probs_without_errors
    return state


def read_state(state: State, layout: Layout, classes: Tensor | None) -> SavedSampler:
    """Check `state` whole, and read it for a sampler with this `layout` and these `classes`."""
    version = int(state.get("format_version", 0))
    _check(state, version, layout.num_items, layout.batch_size)
    entries = dict(state)
    dpp = None
    if version < 2:
        dpp = _upgrade_from_1(entries, layout)
    if version < 3:
        _upgrade_from_2(entries, layout)
    if version < 4:
        _upgrade_from_3(entries, layout, classes, charged_in_advance=version == 3)

    history = History._make(
        entries[name].to("cpu", torch.float32, copy=True) for name in History._fields
    )
    built_for = None
    if entries["built_for"] >= 0:
        built_for = Cursor(int(entries["built_for"]), int(entries["built_for_attempt"]))
    plan = None
    if "chances" in entries:
        plan = Plan(
            probs=_read_probs(entries["chances"], layout.slots),
            clusters=entries["cells"].to("cpu", copy=True).long(),
            probs_without_errors=_read_probs(entries["lasting"], layout.slots),
        )
    device_type = entries["features"].device.type
    if "device_type" in entries:
        letters = entries["device_type"].flatten().byte().tolist()
        device_type = bytes(letters).decode(errors="replace")
    return SavedSampler(
        batch_size=layout.batch_size,
        seed=decode_seed(entries["seed"]),
        cursor=Cursor._make(int(entries[name]) for name in Cursor._fields),
        built_for=built_for,
        draws=int(entries["draws"]),
        feature_dim=int(entries["feature_dim"]),
        device_type=device_type,
        seen=Seen._make(entries[name] for name in Seen._fields),
        history=history,
        plan=plan,
        dpp=dpp,
    )


def _upgrade_from_1(entries: dict[str, Tensor], layout: Layout) -> CoreDPP | None:
    """Version 1 had errors but no losses, and a module in place of a plan. Returns that module."""
    errors = entries["errors"].clamp(0, 1 - 1e-7)
    entries["losses"] = -torch.log1p(-errors)
    module_state = {
        name.removeprefix("dpp."): value
        for name, value in entries.items()
        if name.startswith("dpp.")
    }
    if not module_state:
        return None
    dpp = CoreDPP(layout.batch_size).to(precise_device(entries["features"].device))
    dpp.load_state_dict(module_state)
    # It drew nine batches in ten from the module, and shuffled the rest.
    probs = 0.9 * dpp.inclusion_probs().cpu() + 0.1 * dpp.k / dpp.num_items
    entries["chances"] = fixed_probs(probs, None, layout.slots)
    entries["cells"] = dpp.partition
    return dpp


def _upgrade_from_2(entries: dict[str, Tensor], layout: Layout) -> None:
    """Version 2 had no history."""
    for name, zeros in History.empty(layout.num_items)._asdict().items():
        entries.setdefault(name, zeros)


def _upgrade_from_3(
    entries: dict[str, Tensor], layout: Layout, classes: Tensor | None, charged_in_advance: bool
) -> None:
    """Version 3 had no attempts, no rates and no probabilities without errors."""
    # The high bits of this number held the attempt.
    attempt = 0
    built_for = int(entries["built_for"])
    if built_for >= 0:
        attempt, built_for = divmod(built_for, 1 << 32)
    is_within_that_pass = built_for == int(entries["epoch"])
    numbers = {
        "built_for": built_for,
        "built_for_attempt": attempt,
        "attempt": attempt if is_within_that_pass else 0,
        "draws": 0,
    }
    empty = History.empty(layout.num_items)
    entries["lead_rates"] = empty.lead_rates
    entries["suspicion_rate"] = empty.suspicion_rate

    if "chances" in entries:
        # Which part of the plan was due to errors is unknown, so all of it is taken to be.
        even = torch.ones(layout.num_items, dtype=torch.float64, device="cpu")
        entries["lasting"] = fixed_probs(even, classes, layout.slots)
    if "chances" in entries and charged_in_advance:
        # It counted an epoch's draws as it planned them. The leads and the suspicion stay, and
        # their rates are 0, so nothing is counted twice.
        numbers["draws"] = layout.draws
        epochs = entries["epochs_planned"].float() - layout.draws / layout.num_items
        entries["epochs_planned"] = epochs.clamp_min(0)
    entries.update(as_tensors(numbers))


def _check(state: State, version: int, num_items: int, batch_size: int) -> None:
    if version > FORMAT_VERSION:
        refuse("its format is newer than this code", "Upgrade torch_coredpp.")
    names = _entries_up_to(version, _ADDED)
    if {"chances", "cells", "lasting"} & state.keys():
        names += _entries_up_to(version, _ADDED_TO_PLAN)
    missing = [name for name in names if not isinstance(state.get(name), Tensor)]
    if missing:
        refuse(f"it is damaged, with {missing} missing")

    saved = (state["errors"].numel(), int(state["batch_size"]))
    if saved != (num_items, batch_size):
        remedy = f"Load it into an AdaptiveBatchSampler{saved}."
        if saved[0] != num_items:
            remedy += f" Then call resize({num_items})."
        if saved[1] != batch_size:
            remedy += " For another batch size, make a new sampler, which starts by shuffling."
        refuse(
            f"it has (num_items, batch_size) = {saved}, and this sampler has "
            f"{(num_items, batch_size)}",
            remedy,
        )
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_ONE_FOR_EACH_ITEM, (num_items,))
    shapes["features"] = (num_items, NUM_FEATURES)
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
        refuse("it is damaged, since some of its values are impossible")


def _entries_up_to(version: int, added: dict[int, tuple[str, ...]]) -> list[str]:
    names = list(added[1])
    for later in range(2, version + 1):
        names += added.get(later, ())
    return names


def _read_probs(saved: Tensor, slots: int) -> Tensor:
    probs = saved.to("cpu", copy=True).long()
    if probs.min() <= 0 or probs.max() > FIXED_ONE or probs.sum() % FIXED_ONE:
        refuse("it is damaged, since its chances do not add up")
    if probs.sum() == slots * FIXED_ONE:
        return probs
    # It was saved under another number of ranks.
    return fixed_probs(probs.double(), None, slots)
