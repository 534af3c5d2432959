"""Reading the pickles of earlier releases, which hold private classes and attributes by name.

Those private classes are loaded as `Old` objects, which have attributes and no behaviour. Each
public class has a converter here, which turns what they hold into today's record for the class to
read. So this module knows the past and the records, and none of today's private names.

Releases are named by their commits: 41aeaad is 0.1.0, and 740d1b4 is 0.2.0.
"""

import importlib
import math
import sys
import types
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any

import torch
from torch import Tensor

from . import saving
from .coreset.state import Contents, encode
from .evaluation.baselines import Uniform
from .kernels import Precomputed
from .sampler.loader import WithIndices
from .saving import Record

State = dict[str, Any]


class Old:
    """An object of a private class that a pickle names. A named tuple has its `fields` in order."""

    def __new__(cls, *fields: Any) -> "Old":
        old = super().__new__(cls)
        if fields:
            vars(old)["fields"] = fields
        return old


def _fields(old: Any) -> tuple[Any, ...]:
    """The values of what was a named tuple, which 41aeaad packed by name."""
    attributes = vars(old)
    return attributes.get("fields") or tuple(attributes.values())


# Finding the classes that old pickles name

# Public classes, by the private module that they were in.
_MOVED = {
    "evaluation.baselines.kmeans": ("KMeansDPP",),
    "evaluation.baselines.mcmc": ("MCDPP",),
    "evaluation.baselines.nystrom": ("NystromDPP",),
    "evaluation.baselines.uniform": ("Uniform",),
    "evaluation.bounds": ("Bounds",),
    "evaluation.report": ("Report",),
    "coreset.settings": ("Settings",),
    "correction.corrected": ("CorrectedDPP", "OutOfReachError"),
    "items.binding": ("BoundItems",),
    "items.items": ("Items",),
    "items.tables": ("DominantColumnWarning",),
    "kdpp.any_size": ("DPP",),
    "kdpp.distribution": ("KDPP",),
    "kdpp.spectrum": ("LowRankWarning",),
    "sampler.adaptive": ("AdaptiveBatchSampler",),
    "sampler.batches": ("CoreDPPBatchSampler",),
    "sampler.loader": ("WithIndices",),
    "selection.duplicates": ("Duplicates",),
    "support.estimates": ("Estimate",),
    "support.ranks": ("PeerError",),
}
_KEY_OF = {"BoundItems": "items", "Items": "items", "Settings": "settings"}
# Private classes, by their module up to 41aeaad.
_PRIVATE = {
    "rows": ("Rows",),
    "coreset.two_stage": ("Coreset",),
    "correction.corrected": ("_Exact",),
    "correction.proposal": ("Proposal",),
    "correction.rejection": ("Rejection",),
    "correction.threshold": ("Threshold",),
    "items.adapters": ("MatrixLookup", "UserKernel"),
    "items.bound": ("DotKernel", "OtherKernel", "RadialKernel"),
    "items.fitted_kernel": ("MatrixLookup", "UserKernel"),
    "items.lazy": ("LazyRows",),
    "items.rows": ("Rows", "ChosenRows", "FileRows", "LazyRows", "SparseRows"),
    "items.sparse": ("SparseRows",),
    "kdpp.draws": ("BlockEigenbasis", "Eigenbasis"),
    "kdpp.polynomials": ("LeaveOut",),
    "kdpp.spectrum": ("Spectrum",),
    "kdpp.tall": ("TallBasis",),
    "sampler.adaptive": ("_Progress",),
    "sampler.dealing": ("Plan",),
    "sampler.epochs": ("_Counter",),
    "sampler.observations": ("Observations",),
    "support.ranks": ("Ranks",),
}
# A subclass whose state is no dict hides its private attributes from `saving`. Its pickles of
# 740d1b4 name these classes too, and their objects give way to the record.
_PRIVATE_IN_SUBCLASSES = {
    "coreset.draws": ("Coreset",),
    "correction.corrected": ("ExactLaw",),
    "correction.proposal": ("TallBasis",),
    "correction.rejection": ("Threshold",),
    "items.shard_files": ("ShardFile",),
    "kdpp.coins": ("Coins",),
    "kdpp.sampling": ("BlockEigenbasis", "Eigenbasis"),
    "sampler.epochs": ("EpochClock", "Place"),
    "sampler.plan": ("History", "Plan"),
    "sampler.progress": ("Progress",),
    "sampler.sharing": ("Peers",),
    "sampler.weights": ("WeightTable",),
}
# From 41aeaad on, private classes were named by these keys.
_PRIVATE_KEYS = (
    "chosen rows",
    "coreset",
    "eigenbasis",
    "epoch clock",
    "epoch counter",
    "exact law",
    "fitted RBF",
    "fitted custom kernel",
    "fitted dot product",
    "history",
    "matrix lookup",
    "observations",
    "place",
    "plan",
    "polynomials",
    "progress",
    "proposal",
    "quick gram",
    "ranks",
    "rejection",
    "rows",
    "rows in files",
    "rows on disk",
    "sparse rows",
    "spectrum",
    "tall basis",
    "threshold",
    "user kernel",
)


def _module_at(path: str) -> types.ModuleType:
    """The package's module of that path, or an empty one in its place."""
    name = f"{__package__}.{path}"
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, module_from_spec(ModuleSpec(name, None)))


def _public_class(name: str) -> Any:
    if name == "Uniform":
        return Uniform
    return saving.CLASSES[_KEY_OF.get(name, name)]


def provide_old_names() -> None:
    """Let pickle find what old files name. Every public class must have been imported."""
    saving.CLASSES.update(dict.fromkeys(_PRIVATE_KEYS, Old))
    for path, names in _MOVED.items():
        for name in names:
            vars(_module_at(path)).setdefault(name, _public_class(name))
    for path, names in (*_PRIVATE.items(), *_PRIVATE_IN_SUBCLASSES.items()):
        for name in names:
            vars(_module_at(path)).setdefault(name, Old)
    vars(_module_at("sampler.loader"))["_collate_apart"] = WithIndices._collate_apart


# Turning an old state into a record

Converter = Callable[[State], Record]


def _converts(key: str, *signs: str) -> Callable[[Converter], Converter]:
    """Use a function on the old states of a class, which hold one of the attributes `signs`.

    The function takes the private attributes out of the state, and returns the record. Like
    `_read_record`, it should not compute with the values of tensors.
    """

    def register(convert: Converter) -> Converter:
        def convert_if_old(state: State) -> Record | None:
            if not any(sign in state for sign in signs):
                return None
            state.update(_unpacked(state))
            return convert(state)

        saving.CONVERTERS[key] = convert_if_old
        return convert

    return register


def _unpacked(state: State) -> State:
    """`state`, with an object for each dict in which 41aeaad packed one."""
    return {name: _unpack(value) for name, value in state.items()}


def _unpack(value: Any) -> Any:
    if type(value) is not dict or "pickled as" not in value:
        return value
    thing = object.__new__(saving.CLASSES[value["pickled as"]])
    attributes = _unpacked(value["attributes"])
    if hasattr(thing, "__setstate__"):
        thing.__setstate__(attributes)
    else:
        vars(thing).update(attributes)
    return thing


def _drop(state: State, *names: str) -> None:
    for name in names:
        state.pop(name, None)


_BUFFERS_OF_VERSION_1 = {
    "partition",
    "cores",
    "core_gram",
    "quality",
    "core_kernel",
    "core_rank",
    "masses",
    "members",
    "starts",
    "cumulative",
    "basis",
    "log_table",
    "log_normalizer",
    "part_probs",
}


@_converts("CoreDPP", "_warned_of_rank")
def _module_record(state: State) -> Record:
    _drop(state, "_derived", "_buffer_versions", "_checksums", "_marks", "_stamps")
    entries = state.pop("_private", None) or state.pop("_sealed", None)
    return {
        "state_dict": entries or _entries_of_version_1(state),
        "warned_of_rank": state.pop("_warned_of_rank"),
        "warned_of_drift": state.pop("_warned_of_drift", False),
    }


def _entries_of_version_1(state: State) -> dict[str, Tensor]:
    """Every table was a buffer then. This leaves today's buffers in their place."""
    buffers = state["_buffers"]
    contents = Contents(
        partition=buffers["partition"],
        cores=buffers["cores"],
        core_gram=buffers["core_gram"],
        quality=buffers["quality"],
        k=state["settings"].k,
        embedding_dim=state["embedding_dim"],
        # The module puts its kernel's code here before it writes a `state_dict`.
        kernel_code=0,
    )
    entries = encode(contents, buffers["core_kernel"])
    _drop(buffers, *_BUFFERS_OF_VERSION_1)
    state["_non_persistent_buffers_set"] -= _BUFFERS_OF_VERSION_1
    buffers.update({name: entry.clone() for name, entry in entries.items()})
    return entries


@_converts("RBF", "_exact", "_known_to_be_set")
def _rbf_record(state: State) -> Record:
    if "_exact" in state:
        return state.pop("_exact")
    del state["_known_to_be_set"]
    buffers = state["_buffers"]
    # Format version 1 had a boolean here, which cannot be averaged.
    buffers["automatic"] = buffers["automatic"].double()
    return {"base": float(buffers["base"]), "automatic": float(buffers["automatic"])}


def _epochs_record(state: State) -> Record:
    _drop(state, "_loader_asked")
    if "_clock" in state:
        record = dict(vars(state.pop("_clock")))
        for name in ("resume", "unfinished"):
            if record[name] is not None:
                record[name] = _fields(record[name])
    else:
        record = _epochs_from_flags(state)
    record["framework"] = None
    counter = getattr(state.get("sampler"), "__dict__", {})
    if "_offset" in counter:
        del state["sampler"]
        record["framework"] = {"offset": counter["_offset"], "count": counter["_count"]}
    return record


def _epochs_from_flags(state: State) -> Record:
    """Up to 41aeaad a sampler had separate flags, some under two names."""
    epoch = state.pop("epoch")
    attempt = state.pop("_retries", 0)
    start_epoch, start_position = state.pop("_start", (0, 0))
    is_unfinished = state.pop("_unfinished", False)
    return {
        "epoch": epoch,
        "attempt": attempt,
        "is_pinned": state.pop("_epoch_pinned", False) or state.pop("_held", False),
        "requested": state.pop("_requested_epoch", 0) or state.pop("_asked", 0) or 0,
        "resume": (start_epoch, attempt, start_position) if start_position else None,
        "unfinished": (epoch, attempt, 0) if is_unfinished else None,
    }


@_converts("CoreDPPBatchSampler", "_rows")
def _sampler_record(state: State) -> Record:
    _drop(state, "_weights", "_loader")
    rows = state.pop("_rows")
    return {
        "embeddings": None if rows is None else vars(rows)["data"],
        "drop_last": state.pop("_drops_last", False),
        "lengths": state.pop("_lengths", None),
        "epochs": _epochs_record(state),
    }


@_converts("AdaptiveBatchSampler", "_seen")
def _adaptive_sampler_record(state: State) -> Record:
    entries = _adaptive_state_dict(state)
    _drop(state, "num_items", "_weight_tables")
    return {
        "arguments": {
            "num_items": len(entries["errors"]),
            "batch_size": state["batch_size"],
            "num_batches": state.get("num_batches"),
            "rank": state["rank"],
            "world_size": state["world_size"],
            "group": state.pop("_group"),
            "lengths": state.pop("_lengths", None),
        },
        "classes": state.pop("_classes"),
        "state_dict": entries,
        "epochs": _epochs_record(state),
        "pass": _pass_record(state.pop("_progress"), state["batch_size"]),
        "last_pass": _pass_record(state.pop("_last_progress", None), state["batch_size"]),
    }


def _adaptive_state_dict(state: State) -> dict[str, Tensor]:
    """The `state_dict` that the pickle's own release would have written, less its place."""
    seen = vars(state.pop("_seen"))
    # Each row holds 32 features, an error and, from version 2, a loss. The last row is a spare.
    table = seen["_table"][: seen["_count"]]
    entries = {"features": table[:, :32], "errors": table[:, 32]}
    numbers = {"format_version": 1, "epoch": 0, "position": 0, "feature_dim": seen["dim"]}
    numbers["batch_size"] = state["batch_size"]
    # The true seed is a public attribute, and may be too large for a tensor.
    numbers["seed"] = state["seed"] % (1 << 32)
    built_for = state.pop("_built_for")
    numbers["built_for"] = built_for

    if table.shape[1] > 33:
        numbers["format_version"] = 2
        entries["losses"] = table[:, 33]
    elif state["dpp"] is not None:
        entries |= state["dpp"].named_buffers(prefix="dpp")
    history = state.pop("_history", None)
    if isinstance(history, dict):
        numbers["format_version"] = 3
        entries |= history
    elif history is not None:
        names = ("leads", "suspicion", "epochs_planned", "lead_rates", "suspicion_rate")
        entries |= dict(zip(names, _fields(history), strict=True))
        epoch, attempt, _ = (-1, 0, 0) if built_for is None else _fields(built_for)
        numbers |= {"format_version": 4, "attempt": 0, "draws": state.pop("_earlier_draws")}
        numbers |= {"built_for": epoch, "built_for_attempt": attempt}
        entries["seed"] = torch.tensor(
            list(numbers.pop("seed").to_bytes(5, "little")), device="cpu"
        )

    plan = state.pop("_plan", None)
    if plan is not None:
        renamed = {"widths": "chances", "clusters": "cells"}
        entries |= {renamed.get(name, name): part for name, part in vars(plan).items()}
    return entries | {name: torch.tensor(value, device="cpu") for name, value in numbers.items()}


def _pass_record(progress: Any, batch_size: int) -> Record | None:
    if progress is None:
        return None
    old = vars(progress)
    record = {"attempt": 0, "turns": 1, "skips": False, "draws_ahead": None}
    if "_calls" in old:
        return record | old | {"observed": old["_observed"], "calls": old["_calls"]}
    # Early releases counted the observed rows, and kept no batches to match them to.
    steps = math.ceil(old["observed"] / batch_size)
    done = min(old["start"] + steps, old["drawn"]) if steps else old["drawn"]
    return record | {
        "epoch": old["epoch"],
        "batches": torch.empty(0, device="cpu"),
        "start": done,
        "drawn": done,
        "reached": done,
        "observed": [],
        "calls": [],
    }


@_converts("stream", "_epoch")
def _stream_record(state: State) -> Record:
    return {"epoch": state.pop("_epoch")}


@_converts("Shards", "_files")
def _shards_record(state: State) -> Record:
    _drop(state, "_starts", "_maps", "_decoded")
    files = []
    for fields in state.pop("_files"):
        # There were two formats, and only Parquet had a column.
        column = fields[4]
        files.append((*fields, "npy" if column is None else "parquet"))
    return {"files": files, "folder": state.pop("_folder")}


@_converts("items", "source")
def _items_record(state: State) -> Record:
    kernel = state["kernel"]
    wrapped = getattr(kernel, "__dict__", {})
    if "_matrix" in wrapped:
        kernel = Precomputed()
    elif "_function" in wrapped:
        kernel = wrapped["_function"]
    record = {
        "embeddings": vars(state["source"])["data"],
        "kernel": kernel,
        "probe": saving.device_marker(state["device"]),
    }
    # The weights stay, for `_corrected_record`.
    _drop(state, *(state.keys() - {"weights"}))
    return record


def _spectrum_record(spectrum: Any) -> Record:
    old = vars(spectrum)
    return {
        "k": old["k"],
        "kernel": old["kernel"],
        "eigenvalues": old["values"],
        "eigenvectors": old["vectors"],
        "drawable": old.get("drawable", torch.ones_like(old["values"], dtype=torch.bool)),
        "rank": old["rank"],
    }


def _make_a_distribution(state: State, event_size: int) -> None:
    """Up to 41aeaad it was no `torch.distributions.Distribution`, and so lacked torch's shapes."""
    if "batch_shape" in state:
        state["_batch_shape"] = torch.Size(state.pop("batch_shape"))
        state["_event_shape"] = torch.Size([event_size])


@_converts("KDPP", "_spectrum")
def _kdpp_record(state: State) -> Record:
    _make_a_distribution(state, state["k"])
    spectrum = _spectrum_record(state.pop("_spectrum"))
    del state["device"]
    return {"spectrum": spectrum, "probe": saving.device_marker(spectrum["kernel"].device)}


@_converts("DPP", "_vectors")
def _dpp_record(state: State) -> Record:
    _make_a_distribution(state, state["num_items"])
    del state["device"]
    return {
        "probe": saving.device_marker(state["_kernel"].device),
        "kernel": state.pop("_kernel"),
        "eigenvalues": state.pop("_values"),
        "eigenvectors": state.pop("_vectors"),
        "drawable": state.pop("_drawable"),
    }


@_converts("CorrectedDPP", "_law")
def _corrected_record(state: State) -> Record:
    del state["device"]
    law = vars(state.pop("_law"))
    log_scale = state.pop("_log_scale")
    record = {"log_scale": log_scale, "probe": saving.device_marker(log_scale.device)}
    if "_spectrum" in law:
        spectrum = _spectrum_record(law["_spectrum"])
        return record | {"eligible": law["_eligible"], "spectrum": spectrum}
    proposal = vars(law["_proposal"])
    log_cap, acceptance, total_variation, log_mean_ratio = _fields(law["threshold"])
    return record | {
        "items": law["_items"],
        "weights": vars(law["_items"])["weights"],
        "cores": law["landmarks"],
        "ridge": law["_ridge"],
        "k": proposal["_k"],
        "dtype": proposal["_dtype"],
        "eigenvalues": proposal["_values"],
        "eigenvectors": vars(proposal["_basis"])["vectors"],
        "residuals": proposal["residuals"],
        "log_cap": log_cap,
        "acceptance": acceptance,
        "total_variation": total_variation,
        "log_mean_ratio": log_mean_ratio,
    }


@_converts("KMeansDPP", "_coreset")
def _kmeans_dpp_record(state: State) -> Record:
    del state["device"]
    coreset = vars(state.pop("_coreset"))
    return {
        "k": state["k"],
        "partition": coreset["partition"],
        "cores": coreset["cores"],
        "core_gram": coreset["core_gram"],
        "probe": saving.device_marker(coreset["cores"].device),
    }


@_converts("NystromDPP", "_eigenbasis")
def _nystrom_dpp_record(state: State) -> Record:
    _drop(state, "device", "_log_normalizer")
    basis = vars(state.pop("_eigenbasis"))
    return {
        "k": state["k"],
        "eigenvalues": basis["_values"][0],
        "eigenvectors": basis["_rows"],
        "probe": saving.device_marker(basis["_rows"].device),
    }


@_converts("MCDPP", "_items")
def _chain_record(state: State) -> Record:
    del state["device"]
    return {"items": state.pop("_items")}
