"""How objects are pickled, so that the package's modules and private classes are free to move.

A pickle names a class of a public module directly. It names any other class by a key, which
`restore` looks up. `_compat` reads the pickles of earlier releases.
"""

import copyreg
from typing import Any

from . import stream
from .coreset import draws, settings
from .correction import corrected, proposal, rejection
from .evaluation import Bounds, Estimate, Report, curation
from .items import convert, fitted_kernel, items, rows, shards
from .kdpp import distributions, polynomials, sampling, spectrum
from .sampler import adaptive, batches, epochs, loader, observations, plan, progress
from .selection import duplicates
from .support import ranks

__all__ = ["restore"]

# Once released, a key must never change.
CLASSES: dict[str, Any] = {
    "AdaptiveBatchSampler": adaptive.AdaptiveBatchSampler,
    "Bounds": Bounds,
    "CoreDPPBatchSampler": batches.CoreDPPBatchSampler,
    "CorrectedDPP": corrected.CorrectedDPP,
    "Coverage": curation.Coverage,
    "DPP": distributions.DPP,
    "DominantColumnWarning": convert.DominantColumnWarning,
    "Duplicates": duplicates.Duplicates,
    "Estimate": Estimate,
    "KDPP": distributions.KDPP,
    "Leaks": duplicates.Leaks,
    "LowRankWarning": spectrum.LowRankWarning,
    "OutOfReachError": corrected.OutOfReachError,
    "PeerError": ranks.PeerError,
    "Report": Report,
    "Shards": shards.Shards,
    "Similarities": curation.Similarities,
    "WithIndices": loader.WithIndices,
    "chosen rows": rows.ChosenRows,
    "coreset": draws.Coreset,
    "eigenbasis": sampling.Eigenbasis,
    "epoch clock": epochs.EpochClock,
    "epoch counter": epochs.FrameworkCounter,
    "exact law": corrected.ExactLaw,
    "fitted RBF": fitted_kernel.FittedRBF,
    "fitted custom kernel": fitted_kernel.FittedCustom,
    "fitted dot product": fitted_kernel.FittedDot,
    "history": plan.History,
    "items": items.Items,
    "matrix lookup": fitted_kernel.MatrixLookup,
    "observations": observations.Observations,
    "pair collator": loader.PairCollator,
    "place": epochs.Place,
    "plan": plan.Plan,
    "polynomials": polynomials.LeaveOut,
    "progress": progress.Progress,
    "proposal": proposal.Proposal,
    "quick gram": items.QuickGram,
    "ranks": ranks.Ranks,
    "rejection": rejection.Rejection,
    "rows": rows.Rows,
    "rows in files": rows.FileRows,
    "rows on disk": rows.LazyRows,
    "settings": settings.Settings,
    "sparse rows": rows.SparseRows,
    "spectrum": spectrum.Spectrum,
    "stream": stream.DiverseStream,
    "tall basis": proposal.TallBasis,
    "threshold": rejection.Threshold,
    "user kernel": fitted_kernel.UserKernel,
}
_KEYS = {kind: key for key, kind in CLASSES.items()}


def restore(key: str, *values: Any) -> Any:
    """Make an object for pickle to fill in. Pickles call this, and programs have no need to.

    Args:
        key: The name of the object's class in saved files.
        *values: The fields of a named tuple, or the arguments of an exception.
    """
    if key not in CLASSES:
        raise ValueError(f"This pickle holds a {key!r} of a newer release. Upgrade torch_coredpp.")
    kind = CLASSES[key]
    return kind.__new__(kind, *values)


def _reduce(thing: Any) -> tuple[Any, ...]:
    """What pickle would save by itself, with the class replaced by its key."""
    maker, arguments, *state = thing.__reduce_ex__(2)
    values = arguments if maker is type(thing) else arguments[1:]
    return restore, (_KEYS[type(thing)], *values), *state


for _kind in CLASSES.values():
    copyreg.pickle(_kind, _reduce)
