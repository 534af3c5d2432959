import torch

from torch_coredpp import CoreDPP

from ..oracles import points
from .memory import within
from .table import advice, each_row_of, follow

ROWS = points(200, 4)
PARTS = torch.arange(200) % 6
MANY = points(1200, 2)


def fitted(rows=ROWS, k=3, **options):
    return CoreDPP(k, **{"seed": 0} | options).fit(rows)


def loaded(state, **options):
    dpp = CoreDPP(3, **options)
    dpp.load_state_dict(state)
    return dpp


def dot(a, b):
    return a @ b.mT


def with_assigned(name, value):
    dpp = fitted()
    setattr(dpp, name, value)
    return dpp


def with_unwritten_buffers():
    """As a loader leaves a module that its checkpoint lacks."""
    dpp = fitted()
    for name, value in dpp.state_dict().items():
        if "." not in name:
            setattr(dpp, name, torch.zeros_like(value))
    return dpp


def sample_with_buffers_of(saved, **options):
    dpp = CoreDPP(3, **options)
    for name, value in saved.state_dict().items():
        setattr(dpp, name, value)
    return dpp.sample()


def sample_after_reset():
    dpp = with_unwritten_buffers()
    dpp.reset_parameters()
    return dpp.sample()


def averaged(keeps_integers):
    first, second = (fitted(seed=seed).state_dict() for seed in range(2))
    mean = {name: (value + second[name]) / 2 for name, value in first.items()}
    integers = {name: value for name, value in first.items() if not value.is_floating_point()}
    if keeps_integers:
        return mean | integers
    return mean | {"record": first["record"]}


def in_one_part():
    return (fitted().partition == fitted().partition.mode().values).double()


def with_quality(quality):
    dpp = fitted()
    dpp.set_quality(quality)
    return dpp


def among_candidates(dpp, among=None):
    among = dpp.candidates() if among is None else among
    return dpp(ROWS[among], among=among)


@each_row_of(
    advice(
        lambda: CoreDPP(3).sample(),
        "Call fit(embeddings) or load a state first",
        lambda: CoreDPP(3).fit(ROWS).sample(),
        lambda: loaded(fitted().state_dict()).sample(),
    ),
    advice(
        lambda: fitted(device="meta"),
        "Call to_empty(device=...) or load a state",
        lambda: CoreDPP(3, device="meta").to_empty(device="cpu").fit(ROWS).sample(),
        lambda: loaded(fitted().state_dict(), device="meta").sample(),
    ),
    advice(
        lambda: with_assigned("partition", PARTS.tolist()),
        "For parts of your own, make a CoreDPP with init=partition",
        lambda: torch.equal(fitted(init=PARTS.tolist(), passes=0).partition, PARTS),
    ),
    advice(
        lambda: with_assigned("partition", PARTS).sample(),
        "To change the fit, call rebuild, set_quality or load_state_dict",
        lambda: fitted().rebuild(-ROWS).sample(),
        lambda: with_quality(PARTS).sample(),
        lambda: fitted().load_state_dict(fitted(init=PARTS).state_dict()),
    ),
    advice(
        lambda: with_unwritten_buffers().sample(),
        "call its reset_parameters()",
        sample_after_reset,
    ),
    advice(
        lambda: loaded(fitted(kernel=dot).state_dict()),
        "Build CoreDPP with the kernel that it was saved with",
        lambda: loaded(fitted(kernel=dot).state_dict(), kernel=dot).sample(),
    ),
    advice(
        lambda: sample_with_buffers_of(fitted(kernel="cosine")),
        "Build CoreDPP with the kernel that it was saved with, or call load_state_dict",
        lambda: sample_with_buffers_of(fitted(kernel="cosine"), kernel="cosine"),
        lambda: loaded(fitted(kernel="cosine").state_dict()).sample(),
    ),
    advice(
        lambda: loaded(averaged(keeps_integers=False)),
        "To average checkpoints, take their integer entries from one of them",
        lambda: loaded(averaged(keeps_integers=True)).sample(),
    ),
    advice(
        lambda: fitted(num_cores=2),
        "Use at least 3 cores; 12 is typical",
        lambda: fitted(num_cores=3),
        lambda: fitted(num_cores=12),
    ),
    advice(
        lambda: fitted(init=PARTS, num_cores=12), "Leave num_cores out", lambda: fitted(init=PARTS)
    ),
    advice(
        lambda: fitted(init=PARTS[:9]), "Pass one label for each item", lambda: fitted(init=PARTS)
    ),
    advice(
        lambda: fitted(num_cores=12, blocks=13),
        "Use fewer, or None",
        lambda: fitted(num_cores=12, blocks=12).sample(),
        lambda: fitted(num_cores=12, blocks=None),
    ),
    advice(
        lambda: with_quality(in_one_part()),
        "Add a small constant to quality, or call rebuild(embeddings, quality=quality)",
        lambda: with_quality(in_one_part() + 0.01).sample(),
        lambda: fitted().rebuild(ROWS, quality=in_one_part()).sample(),
    ),
    advice(
        lambda: among_candidates(fitted(), torch.arange(12)),
        "Pass what candidates() returns",
        lambda: among_candidates(fitted()),
        lambda: among_candidates(fitted().rebuild(-ROWS)),
    ),
    advice(
        within(30, lambda: fitted(MANY, num_cores=600, blocks=1)),
        "Use more blocks, fewer cores, a smaller k, or fewer items",
        within(30, lambda: fitted(MANY, num_cores=600, blocks=4, passes=0)),
        within(30, lambda: fitted(MANY, num_cores=60)),
        within(30, lambda: fitted(MANY[:60], num_cores=600, blocks=1)),
    ),
    advice(
        within(30, lambda: fitted(MANY, core_rule="match")),
        "Use core_rule='medoid' or 'volume'",
        within(30, lambda: fitted(MANY, core_rule="medoid")),
        within(30, lambda: fitted(MANY, core_rule="volume")),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
