"""Reading the pickles of earlier releases. No other module knows what those hold.

Two things can have changed. A class may have moved, so each module path that a pickle names gets a
stand-in that leads to the present one. And a class's attributes may have changed, so each such
class gets its `__setstate__` from here.
"""

import functools
import importlib
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from .coreset.buffers import TABLES, CoresetBuffers
from .coreset.state import Contents
from .correction import corrected
from .correction.rejection import Rejection
from .evaluation.baselines import Baseline
from .items.items import Items, QuickGram
from .kdpp.distributions import MatrixDistribution
from .kdpp.polynomials import LeaveOut
from .kdpp.spectrum import Spectrum
from .kernels import RBF
from .sampler import adaptive, epochs, loader
from .sampler.batches import CoreDPPBatchSampler
from .sampler.epochs import EpochClock, Place
from .sampler.observations import WIDTH, Observations, losses_behind
from .sampler.plan import History, Plan
from .sampler.progress import Progress
from .sampler.state import completed_plan, pass_behind, plan_behind, uncharged
from .saving import CLASSES

State = dict[str, Any]
Reader = Callable[[Any, State], None]

_MOVED = {
    "rows": "items.rows",
    "coreset.two_stage": "coreset.draws",
    "correction.threshold": "correction.rejection",
    "evaluation.baselines.kmeans": "evaluation.baselines",
    "evaluation.baselines.mcmc": "evaluation.baselines",
    "evaluation.baselines.nystrom": "evaluation.baselines",
    "evaluation.baselines.uniform": "evaluation.baselines",
    "items.adapters": "items.fitted_kernel",
    "items.binding": "items.items",
    "items.bound": "items.fitted_kernel",
    "items.lazy": "items.rows",
    "items.sparse": "items.rows",
    "items.tables": "items.convert",
    "kdpp.any_size": "kdpp.distributions",
    "kdpp.distribution": "kdpp.distributions",
    "kdpp.draws": "kdpp.sampling",
    "kdpp.tall": "correction.proposal",
    "sampler.dealing": "sampler.plan",
    "support.estimates": "support.randomness",
}
_RENAMED = {
    "BoundItems": "Items",
    "DotKernel": "FittedDot",
    "OtherKernel": "FittedCustom",
    "RadialKernel": "FittedRBF",
}


def _find(path: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{__package__}.{path}"), _RENAMED.get(name, name))


for _old, _new in _MOVED.items():
    _stand_in = sys.modules[f"{__package__}.{_old}"] = types.ModuleType(f"{__package__}.{_old}")
    vars(_stand_in)["__getattr__"] = functools.partial(_find, _new)


def _collate_apart(collate_fn: Callable[[list[Any]], Any], pairs: list[Any]) -> Any:
    return loader.PairCollator(collate_fn)(pairs)


vars(adaptive)["_Progress"] = Progress
vars(corrected)["_Exact"] = corrected.ExactLaw
vars(epochs)["_Counter"] = epochs.FrameworkCounter
vars(loader)["_collate_apart"] = _collate_apart
loader.WithIndices._collate_apart = staticmethod(_collate_apart)  # type: ignore[attr-defined]


def _reads(*kinds: Any) -> Callable[[Reader], Reader]:
    """Make a function the `__setstate__` of `kinds`. It gets the state with nothing left packed."""

    def install(reader: Reader) -> Reader:
        for kind in kinds:
            kind.__setstate__ = lambda thing, state: reader(thing, _unpacked(state))
        return reader

    return install


def _unpacked(state: State) -> State:
    """`state`, with each private object that 41aeaad packed as a dict made whole again."""
    return {name: _unpack(value) for name, value in state.items()}


def _unpack(value: Any) -> Any:
    if type(value) is not dict or "pickled as" not in value:
        return value
    kind = CLASSES[value["pickled as"]]
    attributes = _unpacked(value["attributes"])
    if issubclass(kind, tuple):
        return kind(**attributes)
    restored = object.__new__(kind)
    getattr(kind, "__setstate__", _read_as_it_is)(restored, attributes)
    return restored


@_reads(corrected.CorrectedDPP, Baseline)
def _read_as_it_is(thing: Any, state: State) -> None:
    vars(thing).update(state)


@_reads(RBF)
def _read_rbf(kernel: RBF, state: State) -> None:
    nn.Module.__setstate__(kernel, state)
    if "_exact" not in state:
        # Format version 1 had a boolean here, which cannot be averaged.
        kernel.automatic = kernel.automatic.double()
        kernel._exact = {"base": float(kernel.base), "automatic": float(kernel.automatic)}


@_reads(CoresetBuffers)
def _read_module(module: CoresetBuffers, state: State) -> None:
    if "_sealed" in state:
        state["_private"] = state.pop("_sealed")
    nn.Module.__setstate__(module, state)
    if "_private" in state:
        return
    # In format version 1, every table was a buffer.
    names = module._buffers.keys() & (TABLES | {"basis", "log_table"})
    old: State = {name: module._buffers.pop(name) for name in names}
    module._non_persistent_buffers_set -= names
    tensors = [old[name] for name in Contents._fields[:4]]
    module._adopt(Contents._make([*tensors, module.k, module.embedding_dim, 0]), tensors[0].device)


@_reads(Items)
def _read_items(items: Items, state: State) -> None:
    state.setdefault("fitted_kernel", state.pop("bound", None))
    vars(items).update(state)


@_reads(Spectrum)
def _read_spectrum(spectrum: Spectrum, state: State) -> None:
    if "leave_out" not in state:
        # It had a table of polynomials instead.
        state["drawable"] = (state["basis"] != 0).any(-2)
        state["leave_out"] = LeaveOut.of(state["values"], state["k"])
    vars(spectrum).update(state)


@_reads(MatrixDistribution)
def _read_distribution(distribution: MatrixDistribution, state: State) -> None:
    batch_shape = state.pop("batch_shape", None)
    vars(distribution).update(state)
    if batch_shape is not None:
        # It was not yet a `torch.distributions.Distribution`.
        distribution._set_shapes(batch_shape, None)


@_reads(Rejection)
def _read_rejection(rejection: Rejection, state: State) -> None:
    if not isinstance(state["_gram"], QuickGram):
        # It held the method `items.gram`, which None now stands for.
        state["_gram"] = None
    vars(rejection).update(state)


@_reads(Plan)
def _read_plan(plan: Plan, state: State) -> None:
    names = {"chances": "widths", "cells": "clusters"}
    vars(plan).update({names.get(name, name): value for name, value in state.items()})


@_reads(Observations)
def _read_observations(observations: Observations, state: State) -> None:
    table = state["_table"]
    if table.shape[1] == WIDTH + 1:
        state["_table"] = torch.column_stack([table, losses_behind(table[:, -1])])
    vars(observations).update(state, _queue=[], _queued_rows=0)


@_reads(CoreDPPBatchSampler)
def _read_sampler(sampler: CoreDPPBatchSampler, state: State) -> None:
    if "_clock" not in state:
        state["_clock"] = _clock_from_flags(state)
        state["_drops_last"] = False
        state["_lengths"] = None
    vars(sampler).update(state)


@_reads(adaptive.AdaptiveBatchSampler)
def _read_adaptive_sampler(sampler: adaptive.AdaptiveBatchSampler, state: State) -> None:
    if "_clock" in state:
        vars(sampler).update(state)
        return
    state["_clock"] = _clock_from_flags(state)
    state["_built_for"] = pass_behind(state["_built_for"])
    state["_history"] = History.empty(state.pop("num_items"))._replace(**state.get("_history", {}))
    state["_progress"] = _upgraded_progress(state["_progress"], state["batch_size"])
    vars(sampler).update(
        num_batches=None,
        _plan=None,
        _lengths=None,
        _last_progress=None,
        _earlier_draws=0,
        _weight_tables={},
    )
    vars(sampler).update(state)

    plan = sampler._plan
    if plan is not None:
        sampler._plan = completed_plan(plan.widths, plan.clusters, sampler._classes, sampler._slots)
        sampler._earlier_draws = sampler._planned_steps * sampler._slots
        sampler._history = uncharged(sampler._history, sampler._earlier_draws)
    elif state.get("dpp") is not None:
        sampler._plan = plan_behind(state["dpp"], sampler._classes, sampler._slots)


def _clock_from_flags(state: State) -> EpochClock:
    """Take from a sampler's `state` the separate flags that it has for a clock."""
    epoch = state.pop("epoch")
    attempt = state.pop("_retries", 0)
    is_pinned = state.pop("_epoch_pinned", False) or state.pop("_held", False)
    requested = state.pop("_requested_epoch", 0) or state.pop("_asked", 0) or 0
    clock = EpochClock(epoch, attempt, is_pinned, requested)
    start_epoch, start_position = state.pop("_start", (0, 0))
    if start_position:
        clock.resume = Place(start_epoch, attempt, start_position)
    if state.pop("_unfinished", False):
        clock.unfinished = Place(epoch, attempt)
    return clock


def _upgraded_progress(progress: Progress | None, batch_size: int) -> Progress | None:
    """Early releases counted the observed rows, and kept no batches to match them to."""
    if progress is None or "observed" not in vars(progress):
        return progress
    old = vars(progress)
    steps = math.ceil(old["observed"] / batch_size)
    done = min(old["start"] + steps, old["drawn"]) if steps else old["drawn"]
    return Progress(old["epoch"], torch.empty(0, device="cpu"), done, done, done)
