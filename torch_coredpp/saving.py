"""How objects are pickled and copied, so that no private class or attribute is frozen by a file.

A pickle holds two things for an object:

- Its public attributes, by name. These are its constructor's arguments, what torch keeps in any
  module, and whatever a user or a subclass has added.
- A *record* in place of its private attributes: a dict of tensors and plain values, which is a
  `state_dict` where the class has one. docs/format.md lists the records.

Each class with private attributes has a `Form` here, which writes its record and reads it. To
rename such an attribute, edit the form. To add one, list it in the form's `private`, and write it
to the record if it cannot be derived. Keys and the entries of records never change once released.
`_compat` turns the pickles of earlier releases into records.
"""

import copyreg
import dataclasses
import math
import multiprocessing.context
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .coreset.draws import assemble
from .coreset.settings import Settings
from .correction.corrected import CorrectedDPP, ExactLaw, OutOfReachError
from .correction.proposal import Proposal
from .correction.rejection import Rejection, Threshold
from .duplicates.deduplication import Duplicates, Leaks
from .evaluation import Bounds, Estimate, Report
from .evaluation.baselines import MCDPP, KMeansDPP, NystromDPP
from .evaluation.curation import Coverage, Similarities
from .items.convert import DominantColumnWarning, as_rows
from .items.items import Items, as_items
from .items.ranks import PeerError
from .kdpp.distributions import DPP, KDPP
from .kdpp.polynomials import LeaveOut
from .kdpp.sampling import Eigenbasis
from .kdpp.spectrum import LowRankWarning, Spectrum
from .kernels import RBF, Precomputed
from .kernels.custom import MatrixLookup, UserKernel
from .module import CoreDPP
from .sampler.adaptive.progress import Progress
from .sampler.adaptive.sampler import AdaptiveBatchSampler
from .sampler.batches import CoreDPPBatchSampler
from .sampler.epochs import Cursor, EpochClock, EpochSampler, FrameworkCounter
from .sampler.loader import PairCollator, WithIndices
from .shards.formats import ShardFile
from .shards.shards import Shards
from .stream import DiverseStream
from .support.precision import full_precision, without_gradients

__all__ = ["rebuild", "restore"]

Record = dict[str, Any]

# Any value that fresh memory is unlikely to hold.
_PROBE = 0x5A17_C0DE_D0D0


class Form(NamedTuple):
    """How the objects of one class are saved.

    Attributes:
        kind: The class. Its subclasses are saved in the same way, as themselves.
        private: The attributes that are not saved by name.
        write: Gives an object's record.
        read: Fills an empty object from a record, before its public attributes are set. It must
            not call the user's objects, which may not have been filled themselves.
        computes: Whether `read` computes with the values of the record's tensors.
    """

    kind: Any
    private: tuple[str, ...]
    write: Callable[[Any], Record]
    read: Callable[[Any, Record], None]
    computes: bool = False


def rebuild(key: str, record: Record, subclass: type | None = None) -> Any:
    """Make an object from its record. Pickles call this, and programs have no need to.

    Args:
        key: The name of the object's class in saved files.
        record: What stands for the object's private attributes.
        subclass: The user's own class, if the object is of one.

    Returns:
        The object, whose public attributes pickle then sets.

    Raises:
        ValueError: If the key is one of a newer release.

    Example:
        >>> type(rebuild("WithIndices", {})).__name__
        'WithIndices'
    """
    _check_key(key, FORMS)
    thing = object.__new__(subclass or FORMS[key].kind)
    if FORMS[key].computes and _awaits_values(record):
        fill_on_first_use(thing, lambda: fill(thing, key, record))
    else:
        fill(thing, key, record)
    return thing


def restore(key: str, *values: Any) -> Any:
    """Make an object that has no record. Pickles call this, and programs have no need to.

    Args:
        key: The name of the object's class in saved files.
        *values: The fields of a named tuple, or the arguments of an exception.

    Returns:
        The object, whose attributes pickle then sets.

    Raises:
        ValueError: If the key is one of a newer release.

    Example:
        >>> restore("Estimate", 0.5, 0.1)
        Estimate(value=0.5, standard_error=0.1)
    """
    _check_key(key, CLASSES)
    kind = CLASSES[key]
    return kind.__new__(kind, *values)


@full_precision
@without_gradients()
def fill(thing: Any, key: str, record: Record) -> None:
    """Give an empty object its private attributes."""
    FORMS[key].read(thing, record)


def fill_on_first_use(thing: Any, filling: Callable[[], None]) -> None:
    """Leave an object empty until an attribute is missed, for a class whose form `computes`.

    The file format from before torch 1.6 reads the values of tensors only after all objects.
    """
    vars(thing)["_filling"] = filling


def _missing_attribute(thing: Any, name: str) -> Any:
    filling = vars(thing).pop("_filling", None)
    if filling is not None:
        set_meanwhile = dict(vars(thing))
        filling()
        vars(thing).update(set_meanwhile)
    return object.__getattribute__(thing, name)


def _check_key(key: str, known: dict[str, Any]) -> None:
    if key not in known:
        raise ValueError(f"This pickle holds a {key!r} of a newer release. Upgrade torch_coredpp.")


def probe(device: torch.device | str = "cpu") -> Tensor:
    """For a record that is computed from when it is read. `map_location` moves it with the rest."""
    return torch.full((), _PROBE, device=device)


def _awaits_values(record: Record) -> bool:
    saved = record["probe"]
    return not saved.is_meta and bool(saved != _PROBE)


def _probed_device(record: Record) -> torch.device:
    """The device of a record's tensors, if those hold their values."""
    saved = record["probe"]
    if saved.is_meta or saved != _PROBE:
        raise ValueError(
            "This object is rebuilt from the values of its tensors, and they have not been read. "
            "Load it onto a device other than 'meta'."
        )
    return saved.device


# Modules


def _write_module(module: CoreDPP) -> Record:
    return {
        "state_dict": module._own_entries(),
        "warned_of_rank": module._warned_of_rank,
        "warned_of_drift": module._warned_of_drift,
    }


def _read_module(module: CoreDPP, record: Record) -> None:
    # The tables are derived at the first draw, so a copy that never draws costs little.
    module._private = record["state_dict"]
    module._warned_of_rank = record["warned_of_rank"]
    module._warned_of_drift = record["warned_of_drift"]


def _write_rbf(kernel: RBF) -> Record:
    return {"base": kernel._exact["base"], "automatic": kernel._exact["automatic"]}


def _read_rbf(kernel: RBF, record: Record) -> None:
    kernel._exact = {"base": record["base"], "automatic": record["automatic"]}


# Samplers, datasets and streams


def _write_epochs(sampler: EpochSampler) -> Record:
    clock = sampler._clock
    record: Record = {
        "epoch": clock.epoch,
        "attempt": clock.attempt,
        "is_pinned": clock.is_pinned,
        "requested": clock.requested,
        "resume": _write_place(clock.resume),
        "unfinished": _write_place(clock.unfinished),
        "framework": None,
    }
    counter = vars(sampler).get("sampler")
    if isinstance(counter, FrameworkCounter):
        record["framework"] = {"offset": counter._offset, "count": counter._count}
    return record


def _read_epochs(sampler: EpochSampler, record: Record) -> None:
    sampler._clock = EpochClock(
        epoch=record["epoch"],
        attempt=record["attempt"],
        is_pinned=record["is_pinned"],
        requested=record["requested"],
        resume=_read_place(record["resume"]),
        unfinished=_read_place(record["unfinished"]),
    )
    if record["framework"] is not None:
        counter = FrameworkCounter(sampler)
        counter._offset = record["framework"]["offset"]
        counter._count = record["framework"]["count"]
        sampler.sampler = counter


def _write_place(place: Cursor | None) -> tuple[int, int, int] | None:
    return None if place is None else (place.epoch, place.attempt, place.position)


def _read_place(saved: tuple[int, int, int] | None) -> Cursor | None:
    return None if saved is None else Cursor(*saved)


def _write_sampler(sampler: CoreDPPBatchSampler) -> Record:
    return {
        "embeddings": sampler.embeddings,
        "drop_last": sampler._drops_last,
        "lengths": sampler.lengths,
        "epochs": _write_epochs(sampler),
    }


def _read_sampler(sampler: CoreDPPBatchSampler, record: Record) -> None:
    # The true module comes with the public attributes, and may refer back to this sampler.
    stand_in = CoreDPP(1, device="cpu")
    CoreDPPBatchSampler.__init__(
        sampler, stand_in, embeddings=record["embeddings"], drop_last=record["drop_last"]
    )
    if record["lengths"] is not None:
        sampler._lengths = record["lengths"].cpu()
    _read_epochs(sampler, record["epochs"])


def _write_adaptive_sampler(sampler: AdaptiveBatchSampler) -> Record:
    # The record holds the pass under way whole, so the state need not guess its position.
    loader_asked = sampler._loader_asked
    sampler._loader_asked = False
    state = AdaptiveBatchSampler.state_dict(sampler, position=0)
    sampler._loader_asked = loader_asked
    under_way = sampler._pass_under_way
    return {
        "arguments": {
            "num_items": sampler.num_items,
            "batch_size": sampler.batch_size,
            "num_batches": sampler.num_batches,
            "rank": sampler.rank,
            "world_size": sampler.world_size,
            "group": sampler._peers.chosen_group,
            "lengths": sampler._lengths,
        },
        "classes": sampler._classes,
        "state_dict": state,
        "epochs": _write_epochs(sampler),
        "pass": _write_pass(under_way),
        "last_pass": _write_pass(sampler._progress if under_way is None else None),
        "probe": probe(),
    }


def _read_adaptive_sampler(sampler: AdaptiveBatchSampler, record: Record) -> None:
    _probed_device(record)
    AdaptiveBatchSampler.__init__(sampler, **record["arguments"])
    if record["classes"] is not None:
        sampler._classes = record["classes"].cpu()
    AdaptiveBatchSampler.load_state_dict(sampler, record["state_dict"])
    _read_epochs(sampler, record["epochs"])
    sampler._progress = _read_pass(record["pass"] or record["last_pass"])
    if sampler._progress is not None:
        sampler._progress.is_set_aside = record["pass"] is None


def _write_pass(progress: Progress | None) -> Record | None:
    if progress is None:
        return None
    # This matches the calls of `observe` that are still waiting.
    progress.position()
    return {
        "epoch": progress.epoch,
        "attempt": progress.attempt,
        "batches": progress.batches,
        "start": progress.start,
        "drawn": progress.drawn,
        "reached": progress.reached,
        "turns": progress.turns,
        "skips": progress.skips,
        "draws_ahead": progress.draws_ahead,
        "observed": sorted(progress._observed),
        "calls": [],
    }


def _read_pass(record: Record | None) -> Progress | None:
    if record is None:
        return None
    return Progress(
        epoch=record["epoch"],
        attempt=record["attempt"],
        batches=record["batches"].cpu(),
        start=record["start"],
        drawn=record["drawn"],
        reached=record["reached"],
        turns=record["turns"],
        skips=record["skips"],
        draws_ahead=record["draws_ahead"],
        _observed=set(record["observed"]),
        _calls=list(record["calls"]),
    )


def _write_nothing(thing: Any) -> Record:
    return {}


def _read_nothing(thing: Any, record: Record) -> None:
    pass


def _write_stream(stream: DiverseStream) -> Record:
    return {"epoch": stream._epoch}


def _read_stream(stream: DiverseStream, record: Record) -> None:
    # A copy needs shared memory of its own. A worker's has the original's already.
    stream._epoch = record["epoch"].cpu().share_memory_()


# Embeddings


def _write_shards(shards: Shards) -> Record:
    record: Record = {"files": [tuple(file) for file in shards._files], "folder": shards._folder}
    # Only a worker that is being spawned gets these, so they never reach a file.
    if shards._scratch is not None and shards._scratch.can_be_sent:
        record["scratch"] = shards._scratch
        record["stamps"] = shards._stamps
    return record


def _read_shards(shards: Shards, record: Record) -> None:
    files = [ShardFile(*fields) for fields in record["files"]]
    shards._files = files
    shards._folder = record["folder"]
    shards._starts = np.cumsum([0, *(file.length for file in files)])
    shards.shape = (int(shards._starts[-1]), files[0].width)
    shards.dtype = np.result_type(*{file.dtype for file in files})
    shards._maps = {}
    # The files may have been copied since. With no stamps, their headers are checked instead.
    shards._stamps = record.get("stamps", {})
    shards._scratch = record.get("scratch") or shards._new_scratch()


def _write_items(items: Items) -> Record:
    kernel = items.kernel
    if isinstance(kernel, MatrixLookup):
        kernel = Precomputed()
    elif isinstance(kernel, UserKernel):
        kernel = kernel._function
    return {"embeddings": items.source.data, "kernel": kernel, "probe": probe(items.device)}


def _read_items(items: Items, record: Record) -> None:
    # No row is read, and the kernel is not fitted again: what is saved needs only `gram`.
    rows = as_rows(record["embeddings"])
    vars(items).update(vars(as_items(rows, record["kernel"], record["probe"].device)))


# Distributions. Their decompositions are saved, since they cost O(N³) and are not unique.


def _write_spectrum(spectrum: Spectrum) -> Record:
    return {
        "k": spectrum.k,
        "kernel": spectrum.kernel,
        "eigenvalues": spectrum.values,
        "eigenvectors": spectrum.vectors,
        "drawable": spectrum.drawable,
        "rank": spectrum.rank,
    }


def _read_spectrum(record: Record) -> Spectrum:
    return Spectrum(
        k=record["k"],
        kernel=record["kernel"],
        values=record["eigenvalues"],
        vectors=record["eigenvectors"],
        drawable=record["drawable"],
        leave_out=LeaveOut.of(record["eigenvalues"], record["k"]),
        rank=record["rank"],
    )


def _write_kdpp(kdpp: KDPP) -> Record:
    return {"spectrum": _write_spectrum(kdpp._spectrum), "probe": probe(kdpp.device)}


def _read_kdpp(kdpp: KDPP, record: Record) -> None:
    kdpp.device = _probed_device(record)
    kdpp._spectrum = _read_spectrum(record["spectrum"])


def _write_dpp(dpp: DPP) -> Record:
    return {
        "kernel": dpp._kernel,
        "eigenvalues": dpp._values,
        "eigenvectors": dpp._vectors,
        "drawable": dpp._drawable,
        "probe": probe(dpp.device),
    }


def _read_dpp(dpp: DPP, record: Record) -> None:
    dpp.device = record["probe"].device
    dpp._kernel = record["kernel"]
    dpp._values = record["eigenvalues"]
    dpp._vectors = record["eigenvectors"]
    dpp._drawable = record["drawable"]


def _write_corrected(true: CorrectedDPP) -> Record:
    law = true._law
    record: Record = {"log_scale": true._log_scale, "probe": probe(true.device)}
    if isinstance(law, ExactLaw):
        return record | {"eligible": law.eligible, "spectrum": _write_spectrum(law.spectrum)}
    assert law.threshold is not None
    return record | {
        "items": law.items,
        "weights": law.weights,
        "cores": law.cores,
        "ridge": law.ridge,
        "k": law.proposal.k,
        "dtype": law.proposal.dtype,
        "eigenvalues": law.proposal.values,
        "eigenvectors": law.proposal.vectors,
        "residuals": law.proposal.residuals,
        "log_cap": law.threshold.log_cap,
        "acceptance": law.threshold.acceptance,
        "total_variation": law.threshold.total_variation,
        "log_mean_ratio": law.threshold.log_mean,
    }


def _read_corrected(true: CorrectedDPP, record: Record) -> None:
    true.device = _probed_device(record)
    true._log_scale = record["log_scale"]
    if "spectrum" in record:
        true._law = ExactLaw(record["eligible"], _read_spectrum(record["spectrum"]))
        return
    proposal = Proposal(
        vectors=record["eigenvectors"],
        values=record["eigenvalues"],
        residuals=record["residuals"],
        k=record["k"],
        dtype=record["dtype"],
    )
    law = Rejection(record["items"], record["weights"], record["cores"], record["ridge"], proposal)
    law.threshold = Threshold(
        log_cap=record["log_cap"],
        acceptance=record["acceptance"],
        total_variation=record["total_variation"],
        log_mean=record["log_mean_ratio"],
    )
    true._law = law


# The paper's rivals


def _write_kmeans_dpp(rival: KMeansDPP) -> Record:
    coreset = rival._coreset
    return {
        "k": coreset.k,
        "partition": coreset.partition,
        "cores": coreset.cores,
        "core_gram": coreset.core_gram,
        "probe": probe(rival.device),
    }


def _read_kmeans_dpp(rival: KMeansDPP, record: Record) -> None:
    rival.device = _probed_device(record)
    # The kernel was checked when the sampler was made, so any rounding in it is forgiven.
    rival._coreset = assemble(
        record["partition"], record["cores"], record["core_gram"], None, record["k"], math.inf
    )


def _write_nystrom_dpp(rival: NystromDPP) -> Record:
    basis = rival._eigenbasis
    return {
        "k": basis.k,
        "eigenvalues": basis._values[0],
        "eigenvectors": basis._rows,
        "probe": probe(rival.device),
    }


def _read_nystrom_dpp(rival: NystromDPP, record: Record) -> None:
    rival.device = _probed_device(record)
    values = record["eigenvalues"]
    polynomials = LeaveOut.of(values, record["k"])
    rival._log_normalizer = polynomials.log_total
    rival._eigenbasis = Eigenbasis(record["eigenvectors"], values, record["k"], polynomials.radius)


def _write_chain(rival: MCDPP) -> Record:
    return {"items": rival._items}


def _read_chain(rival: MCDPP, record: Record) -> None:
    rival._items = record["items"]
    rival.device = rival._items.device


_OF_A_MODULE = (
    "_private",
    "_derived",
    "_buffer_versions",
    "_checksums",
    "_warned_of_rank",
    "_warned_of_drift",
)
_OF_A_SAMPLER = (
    "_clock",
    "_loader_asked",
    "_rows",
    "_drops_last",
    "_lengths",
    "_weights",
    "_loader",
)
_OF_AN_ADAPTIVE_SAMPLER = (
    "_clock",
    "_loader_asked",
    "_classes",
    "_lengths",
    "_peers",
    "_seen",
    "_history",
    "_plan",
    "_built_for",
    "_earlier_draws",
    "_progress",
    "_weight_tables",
)
_OF_SHARDS = ("_files", "_folder", "_starts", "_maps", "_stamps", "_scratch")
_OF_ITEMS = tuple(field.name for field in dataclasses.fields(Items))

# `device` is in a record wherever `map_location` must be able to change it.
FORMS = {
    "AdaptiveBatchSampler": Form(
        AdaptiveBatchSampler,
        _OF_AN_ADAPTIVE_SAMPLER,
        _write_adaptive_sampler,
        _read_adaptive_sampler,
        computes=True,
    ),
    "CoreDPP": Form(CoreDPP, _OF_A_MODULE, _write_module, _read_module),
    "CoreDPPBatchSampler": Form(CoreDPPBatchSampler, _OF_A_SAMPLER, _write_sampler, _read_sampler),
    "CorrectedDPP": Form(
        CorrectedDPP,
        ("device", "_log_scale", "_law"),
        _write_corrected,
        _read_corrected,
        computes=True,
    ),
    "DPP": Form(
        DPP, ("device", "_kernel", "_values", "_vectors", "_drawable"), _write_dpp, _read_dpp
    ),
    "KDPP": Form(KDPP, ("device", "_spectrum"), _write_kdpp, _read_kdpp, computes=True),
    "KMeansDPP": Form(
        KMeansDPP, ("device", "_coreset"), _write_kmeans_dpp, _read_kmeans_dpp, computes=True
    ),
    "MCDPP": Form(MCDPP, ("device", "_items"), _write_chain, _read_chain),
    "NystromDPP": Form(
        NystromDPP,
        ("device", "_log_normalizer", "_eigenbasis"),
        _write_nystrom_dpp,
        _read_nystrom_dpp,
        computes=True,
    ),
    "RBF": Form(RBF, ("_exact",), _write_rbf, _read_rbf),
    "Shards": Form(Shards, _OF_SHARDS, _write_shards, _read_shards),
    "WithIndices": Form(WithIndices, ("_item_type",), _write_nothing, _read_nothing),
    "items": Form(Items, _OF_ITEMS, _write_items, _read_items),
    "stream": Form(DiverseStream, ("_epoch",), _write_stream, _read_stream),
}

# Results, errors and arguments, whose attributes are all public. They need only a key.
VALUES: dict[str, Any] = {
    "Bounds": Bounds,
    "Coverage": Coverage,
    "DominantColumnWarning": DominantColumnWarning,
    "Duplicates": Duplicates,
    "Estimate": Estimate,
    "Leaks": Leaks,
    "LowRankWarning": LowRankWarning,
    "OutOfReachError": OutOfReachError,
    "PeerError": PeerError,
    "Report": Report,
    "Similarities": Similarities,
    "pair collator": PairCollator,
    "settings": Settings,
}
# What `restore` can make. `_compat` adds the keys that only older pickles use.
CLASSES = dict(VALUES)


def _save_by_form(key: str, form: Form) -> None:
    """Give a class the methods by which pickle and `copy` save it."""

    def without_private(attributes: Record) -> Record:
        return {
            name: value
            for name, value in attributes.items()
            if name not in form.private and not _is_made_again(name, value)
        }

    def get_state(thing: Any) -> Record:
        return without_private(vars(thing))

    def reduce(thing: Any) -> tuple[Any, ...]:
        record = form.write(thing)
        _keep_for_a_spawned_worker(record)
        arguments: tuple[Any, ...] = (key, record)
        if type(thing) is not form.kind:
            arguments += (type(thing),)
        # A subclass may have a `__getstate__` of its own, which starts from all of `__dict__`.
        state = thing.__getstate__()
        if isinstance(state, dict):
            state = without_private(state)
        return rebuild, arguments, state

    form.kind.__getstate__ = get_state
    form.kind.__reduce__ = reduce
    if form.computes:
        form.kind.__getattr__ = _missing_attribute


def _keep_for_a_spawned_worker(record: Record) -> None:
    """A worker gets tensors as open files, which must outlast the pickling that made them."""
    worker = multiprocessing.context.get_spawning_popen()
    if worker is not None:
        weakref.finalize(worker, record.clear)


def _is_made_again(name: str, value: Any) -> bool:
    """A sampler's record holds its counter, and torch never saves a compiled call."""
    is_counter = name == "sampler" and isinstance(value, FrameworkCounter)
    return is_counter or name == "_compiled_call_impl"


def _save_by_key(key: str, kind: Any) -> None:
    """Have pickle save what it would by itself, with the class replaced by its key."""

    def reduce(thing: Any) -> tuple[Any, ...]:
        maker, arguments, *state = thing.__reduce_ex__(2)
        # An exception is made by calling its class. Other makers take the class as an argument.
        values = arguments if maker is kind else arguments[1:]
        return restore, (key, *values), *state

    copyreg.pickle(kind, reduce)


def _reduce_counter(counter: FrameworkCounter) -> tuple[Any, ...]:
    return getattr, (counter._owner, "sampler")


for _key, _form in FORMS.items():
    _save_by_form(_key, _form)
for _key, _kind in VALUES.items():
    _save_by_key(_key, _kind)
copyreg.pickle(FrameworkCounter, _reduce_counter)
