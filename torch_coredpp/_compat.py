"""The module paths that released pickles name. Each is a stand-in that leads to the present one."""

import functools
import importlib
import sys
import types
from typing import Any

from .sampler import adaptive, loader, progress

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

vars(adaptive)["_Progress"] = progress.Progress
vars(loader)["_collate_apart"] = loader.WithIndices._collate_apart
