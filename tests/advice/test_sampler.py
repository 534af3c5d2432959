import functools
import sys
import warnings

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, DistributedSampler, Subset

from torch_coredpp import (
    KDPP,
    AdaptiveBatchSampler,
    CoreDPP,
    CoreDPPBatchSampler,
    WithIndices,
    diverse_loader,
    diverse_stream,
)

from ..oracles import points
from ..processes import leave_group
from .table import advice, each_row_of, follow

ROWS = points(24, 4, dtype=torch.float32)
LABELS = torch.arange(24) % 2
TOKEN_LOSSES = points(12, 1).abs().flatten()
REVERSED = list(range(23, -1, -1))


@functools.cache
def fitted(k=4):
    return CoreDPP(k, seed=0).fit(ROWS)


def epoch(k=4, **options):
    return list(CoreDPPBatchSampler(fitted(k), **options))


def loaded(dataset=range(24), rows=ROWS, **options):
    return [batch.tolist() for batch in diverse_loader(dataset, rows, 4, **options)]


def own_draws(distribution):
    loader = DataLoader(range(24), batch_sampler=distribution.sample(6).tolist())
    return torch.stack(list(loader)).shape == (6, 4)


def under_lightning():
    lightning = pytest.importorskip("lightning")
    loader = diverse_loader(range(24), ROWS, 4, rank=0, world_size=2)
    fabric = lightning.Fabric(accelerator="cpu")
    return len(list(fabric.setup_dataloaders(loader, use_distributed_sampler=False))) == 3


class Mixable(CoreDPPBatchSampler):
    drop_last = False


def with_drop_last():
    sampler = Mixable(fitted(), mode="cover", drop_last=True)
    sampler.drop_last = True
    return sampler.drop_last and len(list(sampler)) == 6


def prepared(**options):
    accelerate = pytest.importorskip("accelerate.data_loader")
    loader = diverse_loader(range(24), ROWS, 4, **options)
    return len(list(accelerate.prepare_data_loader(loader, num_processes=2, process_index=0))) == 3


def after_a_rebuild(lengths=None):
    sampler = CoreDPPBatchSampler(CoreDPP(4, seed=0).fit(ROWS), lengths=range(24))
    sampler.dpp.rebuild(ROWS[:12])
    if lengths is not None:
        sampler.lengths = lengths
    return len(list(sampler)) == 3


def changed_dataset(count, rebuilds=False):
    """The loader is made on 16 items, and its dataset then has `count`."""
    items = list(range(16))
    loader = diverse_loader(items, ROWS[:16], 4)
    items[:] = range(count)
    if rebuilds:
        loader.batch_sampler.dpp.rebuild(ROWS[:count])
    return len(list(loader)) == count // 4


def on_another_dataset():
    dpp = diverse_loader(range(16), ROWS[:16], 4).batch_sampler.dpp.rebuild(ROWS)
    return len(list(DataLoader(range(24), batch_sampler=CoreDPPBatchSampler(dpp)))) == 6


def in_the_subsets_order():
    """The order cannot be told from the rows, so the warning stays."""
    expected = [[23 - item for item in batch] for batch in loaded(rows=ROWS[REVERSED])]
    subset = Subset(range(24), REVERSED)
    with pytest.warns(UserWarning, match="either order"):
        return loaded(subset, ROWS[subset.indices]) == expected


def state_after_two_steps(sampler, loader, **options):
    batches = iter(loader)
    next(batches)
    next(batches)
    return int(sampler.state_dict(**options)["position"]) == 2


def with_workers(**options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This DataLoader will create")
        loader = diverse_loader(range(24), ROWS, 2, num_workers=1)
        return state_after_two_steps(loader.batch_sampler, loader, **options)


def unobserved(**options):
    sampler = AdaptiveBatchSampler(24, 4)
    return state_after_two_steps(sampler, sampler, **options)


def state_within_epoch_one():
    sampler = CoreDPPBatchSampler(fitted())
    sampler.set_epoch(1, start=2)
    return sampler.state_dict()


def resumed(sampler, state):
    sampler.load_state_dict(state)
    return list(sampler)


def begun_again():
    sampler = CoreDPPBatchSampler(fitted(3))
    sampler.set_epoch(1)
    return len(list(sampler)) == 8


def adaptive_state():
    return AdaptiveBatchSampler(24, 4).state_dict()


def loaded_and_resized():
    sampler = AdaptiveBatchSampler(24, 4)
    sampler.load_state_dict(adaptive_state())
    sampler.resize(32)
    return len(list(sampler)) == 8


def observed(*calls, count=24):
    sampler = AdaptiveBatchSampler(24, 4)
    sampler.resize(count)
    for call in calls:
        sampler.observe(*call)


def three_epochs(observes):
    sampler = AdaptiveBatchSampler(24, 4)
    for _ in range(3):
        for indices, rows in DataLoader(WithIndices(ROWS), batch_sampler=sampler):
            if observes:
                sampler.observe(indices, rows, rows[:, 0].abs())


def resized_within_an_epoch(begins_again):
    sampler = AdaptiveBatchSampler(24, 4)
    batches = iter(sampler)
    next(batches)
    sampler.resize(12)
    return len(list(sampler if begins_again else batches)) == 3


def grown(**options):
    sampler = AdaptiveBatchSampler(12, 4, labels=LABELS[:12], lengths=range(12))
    sampler.resize(24, **options)
    return len(list(sampler)) == 6


@each_row_of(
    advice(
        lambda: CoreDPPBatchSampler(ROWS),
        "such as CoreDPP(batch_size).fit(embeddings)",
        lambda: list(CoreDPPBatchSampler(CoreDPP(4).fit(ROWS))),
    ),
    advice(
        lambda: CoreDPPBatchSampler(fitted().corrected(ROWS)),
        "batch_sampler=dpp.sample(num_batches).tolist()",
        lambda: own_draws(fitted().corrected(ROWS)),
        lambda: own_draws(KDPP(ROWS @ ROWS.T, 4)),
    ),
    advice(
        lambda: CoreDPPBatchSampler(DistributedSampler(range(24), 2, 0)),
        "set use_distributed_sampler=False",
        under_lightning,
    ),
    advice(
        lambda: epoch(mode="cover", num_batches=3),
        "Leave them out, or use mode='dpp'",
        lambda: epoch(mode="cover"),
        lambda: epoch(mode="dpp", num_batches=3, refine=1, embeddings=ROWS),
    ),
    advice(
        lambda: CoreDPPBatchSampler(fitted(), refine=1, embeddings=ROWS).importance_weights([0]),
        "Leave refine out",
        lambda: CoreDPPBatchSampler(fitted(), embeddings=ROWS).importance_weights([0]),
    ),
    advice(after_a_rebuild, "to sampler.lengths", lambda: after_a_rebuild(range(12))),
    advice(
        lambda: changed_dataset(12),
        "For another dataset, make a new CoreDPPBatchSampler(dpp)",
        lambda: changed_dataset(12, rebuilds=True),
        on_another_dataset,
    ),
    advice(
        lambda: changed_dataset(24),
        "Call loader.batch_sampler.dpp.rebuild(embeddings)",
        lambda: changed_dataset(24, rebuilds=True),
    ),
    advice(
        lambda: epoch(mode="cover", world_size=7, drop_last=True, k=12),
        "Leave drop_last out, or use fewer ranks or a smaller k",
        lambda: epoch(mode="cover", world_size=7, k=12),
        lambda: epoch(mode="cover", world_size=2, drop_last=True, k=12),
        lambda: epoch(mode="cover", world_size=7, drop_last=True, k=3),
    ),
    advice(
        lambda: epoch(mode="cover", world_size=5, k=1),
        "Use fewer ranks or a larger k",
        lambda: epoch(mode="cover", world_size=4, k=1),
        lambda: epoch(mode="cover", world_size=5, k=2),
    ),
    advice(lambda: epoch(rank=1), "Pass both", lambda: epoch(rank=1, world_size=2)),
    advice(
        lambda: CoreDPPBatchSampler(fitted()).drop_last,
        "use a subclass that sets drop_last = False, and assign",
        with_drop_last,
    ),
    advice(
        lambda: prepared(rank=0, world_size=2),
        "Leave out rank and world_size, or do not prepare the loader",
        prepared,
        lambda: len(loaded(rank=0, world_size=2)) == 3,
    ),
    advice(with_workers, "call state_dict(position=", lambda: with_workers(position=2)),
    advice(unobserved, "To be exact, call state_dict(position=", lambda: unobserved(position=2)),
    advice(
        lambda: unobserved(position=8), "since this epoch began", lambda: unobserved(position=2)
    ),
    advice(
        lambda: resumed(CoreDPPBatchSampler(fitted(3)), state_within_epoch_one()),
        "Use a module with k=4, or call set_epoch(1)",
        lambda: len(resumed(CoreDPPBatchSampler(fitted(4)), state_within_epoch_one())) == 4,
        begun_again,
    ),
    advice(
        lambda: resumed(CoreDPPBatchSampler(fitted()), adaptive_state()),
        "Load it into an AdaptiveBatchSampler.",
        lambda: resumed(AdaptiveBatchSampler(24, 4), adaptive_state()),
    ),
    advice(
        lambda: resumed(CoreDPPBatchSampler(CoreDPP(4)), fitted().state_dict()),
        "Load it with sampler.dpp.load_state_dict(state)",
        lambda: CoreDPPBatchSampler(CoreDPP(4)).dpp.load_state_dict(fitted().state_dict()),
    ),
    advice(
        lambda: resumed(AdaptiveBatchSampler(32, 4), adaptive_state()),
        "Load it into an AdaptiveBatchSampler(24, 4). Then call resize(32).",
        loaded_and_resized,
    ),
    advice(
        lambda: resumed(AdaptiveBatchSampler(24, 3), adaptive_state()),
        "Load it into an AdaptiveBatchSampler(24, 4). For another batch size, make a new sampler",
        lambda: resumed(AdaptiveBatchSampler(24, 4), adaptive_state()),
        lambda: len(list(AdaptiveBatchSampler(24, 3))) == 8,
    ),
    advice(
        lambda: observed(([30], ROWS[:1])),
        "call resize(len(dataset)) first",
        lambda: observed(([30], ROWS[:1]), count=32),
    ),
    advice(
        lambda: observed(([[0, 1]], ROWS[:2])),
        "Pass (B,) indices, as WithIndices gives",
        lambda: observed(next(iter(DataLoader(WithIndices(ROWS), 2)))),
    ),
    advice(
        lambda: observed(([0], points(3, 4)[None]), ([1], points(5, 4)[None])),
        "pooled to a fixed size",
        lambda: observed(([0], points(3, 4)[None].mean(1)), ([1], points(5, 4)[None].mean(1))),
    ),
    advice(
        lambda: observed((range(4), ROWS[:4], TOKEN_LOSSES)),
        "as from reduction='none'. Reshape those of tokens to (B, -1)",
        lambda: observed((range(4), ROWS[:4], TOKEN_LOSSES[:4])),
        lambda: observed((range(4), ROWS[:4], TOKEN_LOSSES.view(4, -1))),
    ),
    advice(
        lambda: three_epochs(observes=False),
        "Call sampler.observe(indices, features, losses)",
        lambda: three_epochs(observes=True),
    ),
    advice(
        lambda: resized_within_an_epoch(begins_again=False),
        "Begin a new pass",
        lambda: resized_within_an_epoch(begins_again=True),
    ),
    advice(
        lambda: grown(lengths=range(24)),
        "Pass resize(24, labels=...)",
        lambda: grown(labels=LABELS, lengths=range(24)),
    ),
    advice(
        lambda: grown(labels=LABELS),
        "Pass resize(24, lengths=...)",
        lambda: grown(labels=LABELS, lengths=range(24)),
    ),
    advice(
        lambda: epoch(lengths=ROWS > 0),
        "Pass one number for each item",
        lambda: epoch(lengths=(ROWS > 0).sum(1)),
    ),
    advice(lambda: loaded(shuffle=True), "takes no shuffle", loaded),
    advice(
        lambda: loaded(sampler=DistributedSampler(range(24), 2, 0)),
        "shards on rank and world_size. Leave it out",
        lambda: len(loaded(rank=0, world_size=2)) == 3,
    ),
    advice(
        lambda: loaded(mode="cover", labels=LABELS),
        "Leave labels and shares out, or use mode='dpp'",
        lambda: loaded(mode="cover"),
        lambda: loaded(mode="dpp", labels=LABELS),
    ),
    advice(
        lambda: loaded(labels=iter(LABELS)),
        "Pass a list or an array",
        lambda: loaded(labels=LABELS.tolist()) == loaded(labels=LABELS.numpy()),
    ),
    advice(
        lambda: loaded(iter(ROWS)),
        "For a stream, use diverse_stream",
        lambda: len(list(diverse_stream(iter(ROWS), torch.stack, 4))) == 24,
    ),
    advice(
        lambda: loaded(DataLoader(range(24))),
        "Pass a map-style dataset, not a loader",
        lambda: loaded(DataLoader(range(24)).dataset),
    ),
    advice(
        lambda: loaded(Subset(range(24), REVERSED)),
        "pass embeddings[indices]",
        in_the_subsets_order,
    ),
    advice(
        lambda: CoreDPPBatchSampler(fitted(), lengths=torch.ones(23)),
        "Pass one for each item, in the dataset's order",
        lambda: list(CoreDPPBatchSampler(fitted(), lengths=torch.ones(24))),
    ),
    advice(
        lambda: CoreDPPBatchSampler(fitted(), lengths=torch.arange(24) - 1),
        "Pass each item's own length",
        lambda: list(CoreDPPBatchSampler(fitted(), lengths=torch.arange(24) + 1)),
    ),
    advice(
        lambda: diverse_loader(range(24), ROWS[:20], 4),
        "but there are 20 embeddings. Pass one for each item",
        lambda: list(diverse_loader(range(24), ROWS, 4)),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)


def test_the_advice_to_pass_a_group_works(tmp_path, monkeypatch):
    def observe(**options):
        sampler = AdaptiveBatchSampler(24, 4, world_size=2, **options)
        sampler.observe(range(24), ROWS)
        # This waits for the exchange, which must end before its group does.
        return bool(sampler.state_dict()["feature_dim"] == 4)

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    store = dist.FileStore(str(tmp_path / "store"), 1)
    dist.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        follow(observe, "Pass group= with the ranks", [lambda: observe(group=dist.group.WORLD)])
    finally:
        leave_group()
