import itertools
import warnings

import numpy as np
import pytest
import torch
from safetensors.torch import load, save
from scipy import stats
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

from torch_coredpp import AdaptiveBatchSampler
from torch_coredpp.sampler.adaptive import plan

from ...oracles import FALSE_ALARM, clusters, distinct, points
from ...probes import LargestAllocation, synchronisations

# `taught` takes a batch that it never observes.
pytestmark = pytest.mark.filterwarnings("ignore:The loader has taken 1 batches")
ROWS = points(400, 40, dtype=torch.float32)
LOSSES = points(1, 400, seed=1, dtype=torch.float32)[0].exp()
# Without the heavy tail, which looks like wrong labels.
BOUNDED = LOSSES.clamp_max(2)


def train(sampler, source=None, steps=None):
    """An epoch's batches. What is observed depends on the batch, as it does in training."""
    seen = []
    for batch in itertools.islice(sampler if source is None else source, steps):
        seen.append(batch := list(map(int, batch)))
        sampler.observe(batch, ROWS[batch] + ROWS[batch].mean(0), LOSSES[batch] * LOSSES[batch[0]])
    return seen


def taught(features, losses=None, batch_size=16, **options):
    sampler = AdaptiveBatchSampler(len(features), batch_size, **options)
    sampler.observe(torch.arange(len(features)), features, losses)
    next(iter(sampler))
    return sampler


def test_it_shuffles_until_it_has_seen_the_items():
    sampler = AdaptiveBatchSampler(400, 16)
    train(sampler, steps=10)
    batches = train(sampler)
    assert sampler.dpp is None
    assert sorted(itertools.chain(*batches)) == list(range(400))
    batches = train(sampler)
    assert len(set(itertools.chain(*batches))) < 350
    assert torch.tensor(batches).shape == (len(sampler), 16)
    assert distinct(torch.tensor(batches))


def test_it_warns_if_it_is_never_told_anything():
    with pytest.warns(UserWarning, match="observed nothing"):
        list(itertools.chain(*[AdaptiveBatchSampler(40, 4)] * 3))


@pytest.mark.parametrize("world_size", [1, 3, 101])
def test_each_batch_follows_the_stated_chances(world_size):
    sampler = taught(ROWS, BOUNDED, batch_size=4, num_batches=5, world_size=world_size)
    probs, counts = sampler.inclusion_probs().numpy(), np.zeros(400)
    sampler._plan_pass = lambda this_pass: None
    for _ in range(1500):
        counts[list(sampler)[1]] += 1
    assert probs.sum() == pytest.approx(4)
    assert stats.chisquare(counts, probs * 1500).pvalue > FALSE_ALARM
    assert stats.chisquare(counts).pvalue < FALSE_ALARM


def test_ranks_get_different_items_and_all_come_as_often_as_expected():
    options = {"batch_size": 32, "world_size": 3, "labels": torch.arange(400) < 9}
    samplers = [taught(ROWS, LOSSES, rank=rank, num_batches=11, **options) for rank in range(3)]
    steps = torch.cat([torch.tensor(list(sampler)) for sampler in samplers], 1)
    assert steps.shape == (11, 96)
    assert distinct(steps)
    expected = samplers[0].inclusion_probs() * 33
    assert (steps.flatten().bincount(minlength=400) - expected).abs().max() < 1


def test_an_item_that_the_model_knows_still_comes_a_tenth_as_often():
    # Weights alone would give the large class a share of 1 in 50.
    labels = (torch.arange(2000) - 1509).clamp_min(0).add(9) // 10
    sampler = taught(points(2000, 8), torch.arange(2000.0) % 2, labels=labels, num_batches=1250)
    assert torch.tensor(list(sampler)).flatten().bincount(minlength=2000).min() >= 1


@pytest.mark.parametrize("dim", [8, 500])
def test_a_hidden_group_and_errors_are_drawn_more(dim):
    features = points(2000, dim) * 0.1
    features[:40] += 1
    losses = (torch.arange(2000) % 10 == 0) * 3.0
    lift = taught(features, losses).inclusion_probs() * (2000 / 16)
    assert lift[:40].mean() > 2
    assert lift[40::10].mean() > 3 * lift[41::10].mean()


def test_a_thin_fringe_is_drawn_more():
    features = points(4000, 8)
    features[:80, 0] += 5
    assert taught(features).inclusion_probs()[:80].mean() > 1.5 * 16 / 4000


def test_features_that_grow_through_an_epoch_hide_no_group():
    features = (1 + 0.02 * points(2000, 8)).float()
    features[::50, 0] += 0.15
    growth = torch.linspace(0.3, 1, 2000).unsqueeze(1)
    lift = taught(features * growth).inclusion_probs() * (2000 / 16)
    assert lift[:1000:50].mean() > 2 * lift[1:1000:50].mean()


def test_outliers_that_stay_wrong_come_little_more_than_other_wrong_items():
    features = points(2000, 8)
    features[:200:10] *= 20
    losses = (torch.arange(2000) % 10 == 0) * 9.0
    chances = taught(features, losses).inclusion_probs()
    assert 1 < chances[:200:10].mean() / chances[200::10].mean() < 2


def test_every_batch_spans_the_features():
    batches = torch.tensor(list(taught(clusters(8, 100), batch_size=32))) // 100
    counts = torch.nn.functional.one_hot(batches).sum(1)
    # In shuffled batches the variance would be 3.5.
    assert counts.float().var(0).mean() < 1


@pytest.mark.parametrize(("rare", "share"), [(400, 0.5), (40, 0.5), (8, 0.125)])
def test_a_rare_class_fills_half_of_each_batch_if_it_has_the_items(rare, share):
    labels = torch.arange(40_000) < rare
    batches = torch.tensor(list(taught(points(40_000, 4), batch_size=64, labels=labels)))
    assert (labels[batches].sum(1) - 64 * share).abs().max() <= 1
    assert distinct(batches)


@pytest.mark.parametrize(
    "labels", [[-100] * 40 + [0] * 60 + [1] * 300, [-100] * 40 + list("abbbbb") * 60]
)
def test_ignored_labels_keep_their_usual_share(labels):
    probs = taught(ROWS, LOSSES, labels=labels).inclusion_probs() / 16
    first = torch.tensor([label == labels[40] for label in labels])
    assert (probs[:40].sum(), probs[first].sum()) == pytest.approx((0.1, 0.45))


@pytest.mark.parametrize(("scale", "offset"), [(1, -5), (1e4, 20), (1e-6, 0), (1e30, -1e30)])
def test_losses_of_any_sign_and_scale_count(scale, offset):
    losses = (LOSSES / 30 + (torch.arange(400) < 40)) * scale + offset
    assert taught(ROWS, losses).inclusion_probs()[:40].sum() / 16 > 0.2


def test_losses_for_each_token_are_averaged():
    losses = points(400, 6).abs().view(400, 2, 3)
    ours, means = (taught(ROWS, some).inclusion_probs() for some in (losses, losses.mean((1, 2))))
    torch.testing.assert_close(ours, means, rtol=1e-4, atol=0)


@pytest.mark.parametrize("labels", [None, torch.arange(400) < 40])
def test_epochs_that_are_cut_short_still_adapt(labels):
    sampler = AdaptiveBatchSampler(400, 16, labels=labels)
    for _ in range(12):
        for batch in itertools.islice(sampler, 2):
            sampler.observe(batch, ROWS[batch], BOUNDED[batch])
    assert sampler.inclusion_probs().std() > 0.01


def test_a_huge_batch_needs_no_more_memory():
    with LargestAllocation() as largest:
        batches = torch.tensor(list(taught(points(20_000, 8), batch_size=8192)))
    assert batches.shape == (2, 8192)
    assert distinct(batches)
    assert largest.bytes < 1e7


def test_a_stateful_loader_with_workers_resumes_exactly_and_copies_no_table():
    def start():
        sampler = AdaptiveBatchSampler(400, 16)
        return sampler, StatefulDataLoader(range(400), batch_sampler=sampler, num_workers=2)

    unbroken, stopped, resumed = start(), start(), start()
    expected, seen = train(*unbroken) + train(*unbroken), train(*stopped, 10)
    state = stopped[1].state_dict()
    tables = [leaf for leaf in tree_leaves(state) if getattr(leaf, "shape", ()) == (400, 32)]
    assert [table.data_ptr() for table in tables] == [
        stopped[0]._learnt.seen.read().features.data_ptr()
    ]
    resumed[1].load_state_dict(state)
    assert seen + train(*resumed) + train(*resumed) == expected


def test_a_state_serves_another_number_of_ranks():
    saved, sampler = taught(ROWS, LOSSES), AdaptiveBatchSampler(400, 16, world_size=2)
    sampler.load_state_dict(saved.state_dict())
    torch.testing.assert_close(sampler.inclusion_probs(), saved.inclusion_probs())


@pytest.mark.parametrize(("classes", "count"), [(2, 2000), (10, 3000), (3000, 30_000)])
def test_classes_are_drawn_equally_often(classes, count):
    labels = torch.cat(
        [torch.arange(classes), (classes * torch.rand(count - classes) ** 1.5).long()]
    )
    features = points(classes, 8)[labels] + points(count, 8)
    sampler = taught(
        features, torch.rand(count) * (1 + labels % 2), labels=[f"c{n}" for n in labels.tolist()]
    )
    shares = labels.bincount(sampler.inclusion_probs()) * (classes / 16)
    assert 0.99 < shares.quantile(0.01) <= shares.quantile(0.99) < 1.01


@pytest.mark.parametrize(
    "features",
    [torch.zeros(400, 3), ROWS.half(), ROWS.bfloat16(), 1e20 * ROWS, ROWS.view(400, 4, 10).numpy()],
)
@pytest.mark.parametrize("losses", [None, torch.zeros(400), 1e4 * LOSSES, -LOSSES.half()])
def test_any_features_and_losses_give_sound_batches(features, losses):
    sampler = taught(features, losses, labels=torch.arange(400) % 3)
    assert sampler.dpp is not None
    assert distinct(torch.tensor(list(sampler)))


def test_observe_keeps_no_graph_never_waits_and_skips_what_is_not_finite():
    sampler, rows = AdaptiveBatchSampler(400, 16), ROWS[:4].clone().requires_grad_()
    with torch.autocast("cpu"):
        assert (
            synchronisations(lambda: sampler.observe(torch.arange(4), rows, rows[:, 0] ** 2)) == 0
        )
    before, spoilt = sampler.state_dict(), 2 * ROWS[:4]
    spoilt[1, 5] = torch.inf
    with torch.inference_mode():
        sampler.observe([0, 1, 2, 3], spoilt, [1, 1, torch.nan, 1])
    after = sampler.state_dict()["features"]
    assert not before["features"].requires_grad
    torch.testing.assert_close(
        after[:4], before["features"][:4] * torch.tensor([[2], [1], [1], [2]])
    )


def test_memory_does_not_grow_with_the_width():
    state = taught(points(4000, 1000, dtype=torch.float32), batch_size=4).state_dict()
    assert sum(tensor.nbytes for tensor in state.values()) < 200 * 4000


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize(("epochs", "steps"), [(0, 5), (1, 0), (2, 0), (2, 7), (2, 24), (2, 25)])
def test_it_resumes_exactly(workers, epochs, steps):
    def start():
        sampler = AdaptiveBatchSampler(400, 16, labels=torch.arange(400) % 3, seed=5)
        return sampler, DataLoader(range(400), batch_sampler=sampler, num_workers=workers)

    unbroken, stopped, resumed = start(), start(), start()
    expected = [batch for _ in range(4) for batch in train(unbroken[0])]
    seen = [batch for _ in range(epochs) for batch in train(*stopped)]
    seen += train(*stopped, steps) if steps else []
    resumed[0].load_state_dict(load(save(stopped[0].state_dict())))
    while len(seen) < len(expected):
        seen += train(*resumed)
    assert seen == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sampler: sampler.observe([0, 400], ROWS[:2]), "out of range for 400"),
        (lambda sampler: sampler.observe([-1, 2], ROWS[:2]), "out of range for 400"),
        (lambda sampler: sampler.observe([0, 1], ROWS[:3]), "a row of features for each"),
        (lambda sampler: sampler.observe([0, 1], ROWS[:2, :5]), "earlier ones had 40"),
        (lambda sampler: sampler.observe([0, 1], ROWS[:2], LOSSES.mean()), "reduction='none'"),
        (lambda sampler: sampler.load_state_dict({}), "missing"),
        (lambda sampler: sampler.load_state_dict({"format_version": torch.tensor(9)}), "Upgrade"),
        (
            lambda sampler: sampler.load_state_dict(AdaptiveBatchSampler(9, 4).state_dict()),
            r"\(9, 4\)",
        ),
        (
            lambda sampler: sampler.load_state_dict(
                sampler.state_dict() | {"errors": LOSSES * torch.nan}
            ),
            "damaged",
        ),
        (lambda sampler: sampler.state_dict(position=26), "beyond an epoch of 25"),
        (lambda _: AdaptiveBatchSampler(3, 4), "batch_size=4 is more"),
        (lambda _: AdaptiveBatchSampler(9, 4, labels=[0, 1]), "one class for each"),
        (lambda _: AdaptiveBatchSampler(400, 4, labels=LOSSES), "must be classes"),
        (lambda _: AdaptiveBatchSampler(2, 1, labels=[[0, 1], [2]]), "labels hold lists"),
        (lambda _: AdaptiveBatchSampler(2, 1, labels=["oak", None]), "labels .* missing"),
        (lambda _: AdaptiveBatchSampler(2, 1, num_batches=0), "num_batches must be at least"),
        (
            lambda sampler: sampler.load_state_dict(
                sampler.state_dict() | {"chances": torch.ones(400).long()}
            ),
            "do not add up",
        ),
    ],
)
def test_bad_input_is_explained_and_loses_nothing(call, message):
    sampler = taught(ROWS, LOSSES)
    before = sampler.state_dict()
    with pytest.raises(ValueError, match=message):
        call(sampler)
    torch.testing.assert_close(sampler.state_dict(), before, rtol=0, atol=0)


ALLOWANCES = pytest.mark.parametrize(("early", "late", "early_epochs"), [(20, 4, 6), (9, 2, 3)])


def allow(monkeypatch, early, late, early_epochs):
    """The rules must hold under any such settings, and not only under the tuned ones."""
    monkeypatch.setattr(plan, "_EARLY_ALLOWANCE", early)
    monkeypatch.setattr(plan, "_ALLOWANCE", late)
    monkeypatch.setattr(plan, "_EARLY_EPOCHS", early_epochs)


@ALLOWANCES
def test_wrong_labels_use_up_their_allowance_and_a_rare_group_stays_ahead(
    monkeypatch, early, late, early_epochs
):
    allow(monkeypatch, early, late, early_epochs)
    features, is_wrong = 0.1 * points(2000, 8), torch.arange(2000) % 100 == 50
    features[:40] += 1
    losses = torch.where(is_wrong, 3.0, 0.01 * torch.rand(2000))
    sampler = AdaptiveBatchSampler(2000, 16)
    sampler.observe(torch.arange(2000), features, losses)
    epochs = [torch.tensor(list(sampler)).flatten().bincount(minlength=2000) for _ in range(10)]
    draws = torch.stack(epochs).double()
    extra_draws = draws[:, is_wrong].sum(0).mean() - len(epochs)
    assert early - 2 < extra_draws < early + 2
    assert draws[early_epochs:, is_wrong].mean() < 1.1
    assert draws[early_epochs:, :40].mean() > 2


@ALLOWANCES
def test_hard_items_lose_their_lift_once_the_run_is_no_longer_short(
    monkeypatch, early, late, early_epochs
):
    allow(monkeypatch, early, late, early_epochs)
    losses = torch.linspace(0, 1, 2000) ** 2
    sampler = AdaptiveBatchSampler(2000, 16)
    sampler.observe(torch.arange(2000), torch.zeros(2000, 4), losses)
    lifts = [(torch.tensor(list(sampler)) >= 1800).sum() / 200 for _ in range(early_epochs + 2)]
    assert min(lifts[:early_epochs]) > 1.8
    assert max(lifts[early_epochs:]) < 1.1


@pytest.mark.parametrize("resumes", [False, True])
def test_many_wrong_labels_give_back_their_extra_draws_and_hard_items_alone_do_not(resumes):
    extra = []
    for loss in (1.2, 6):
        losses = torch.linspace(0, 0.8, 2000).index_fill_(0, torch.arange(300), loss)
        sampler, draws = AdaptiveBatchSampler(2000, 16), []
        sampler.observe(torch.arange(2000), torch.zeros(2000, 4), losses)
        for _ in range(10):
            draws.append((torch.tensor(list(sampler)) < 300).sum() / 300)
            if resumes:
                state = sampler.state_dict(position=len(sampler))
                sampler = AdaptiveBatchSampler(2000, 16)
                sampler.load_state_dict(state)
        assert draws[0] > 1.5
        extra.append(sum(draws) - 10)
    assert abs(extra[1]) < 0.5 < 3.5 < extra[0]
    assert sampler.inclusion_probs().std() / sampler.inclusion_probs().mean() < 0.01


def test_even_classes_are_drawn_by_their_errors_as_without_labels():
    labels = torch.arange(400) % 4
    losses = 0.1 + 0.5 * (labels == 0)
    shares = [
        labels.bincount(taught(ROWS, losses, labels=some).inclusion_probs()) / 16
        for some in (labels, None)
    ]
    torch.testing.assert_close(*shares, rtol=0.05, atol=0)
    assert shares[0][0] > 0.4


WAYS_TO_OBSERVE = {
    "two views at once": lambda step, batch: [batch + batch],
    "two views in turn": lambda step, batch: [batch, batch],
    "micro-batches": lambda step, batch: [batch[:1], batch[1:7], batch[7:]],
    "part of each batch": lambda step, batch: [batch[:5]],
    "some batches": lambda step, batch: [batch] * (step % 3 == 1),
    "a second pass over all": lambda step, batch: [batch, *[range(400)] * (step == 3)],
}


@pytest.mark.parametrize("way", WAYS_TO_OBSERVE)
@pytest.mark.parametrize("ahead", [0, 4])
@pytest.mark.parametrize("stop", [8, 9, 25, 33, 50])
def test_it_resumes_exactly_however_observe_is_called(way, ahead, stop):
    def run(sampler, first, last):
        seen = []
        while first + len(seen) < last:
            batches, waiting = iter(sampler), []
            while first + len(seen) < last:
                waiting += itertools.islice(batches, ahead + 1 - len(waiting))
                if not waiting:
                    break
                for items in WAYS_TO_OBSERVE[way](first + len(seen), waiting[0]):
                    sampler.observe(items, ROWS[items], LOSSES[items] * LOSSES[items[0]])
                seen.append(waiting.pop(0))
        return seen

    unbroken, stopped, resumed = (AdaptiveBatchSampler(400, 16) for _ in range(3))
    seen, position = run(stopped, 0, stop), None
    if way == "some batches" and ahead and stop != 50:
        with pytest.warns(UserWarning, match=r"cannot tell.*state_dict\(position="):
            stopped.state_dict()
        position = (stop - 1) % 25 + 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        resumed.load_state_dict(stopped.state_dict(position=position))
    assert seen + run(resumed, stop, 75) == run(unbroken, 0, 75)


def test_several_batches_may_be_observed_in_one_call():
    sampler = AdaptiveBatchSampler(400, 16)
    items = torch.tensor(list(itertools.islice(sampler, 7))[:3]).flatten()
    sampler.observe(items, ROWS[items])
    assert sampler.state_dict()["position"] == 3


@pytest.mark.parametrize("workers", [0, 2])
def test_an_epoch_that_is_cut_short_is_charged_for_its_own_batches_alone(workers):
    sampler = AdaptiveBatchSampler(400, 8)
    loader = DataLoader(range(400), batch_sampler=sampler, num_workers=workers)
    losses = torch.where(torch.arange(400) < 40, 1.0, 0.02)
    sampler.observe(range(400), ROWS, losses)
    for _ in range(20):
        for batch in itertools.islice(loader, 5):
            sampler.observe(batch, ROWS[batch], losses[batch])
    assert sampler.state_dict()["epochs_planned"] == pytest.approx(19 * 5 / 50)
    assert sampler.inclusion_probs()[:40].mean() > 3 * 8 / 400


def test_a_state_remembers_how_much_of_an_abandoned_epoch_was_drawn():
    sampler, resumed = (AdaptiveBatchSampler(400, 16) for _ in range(2))
    train(sampler)
    train(sampler, steps=7)
    sampler.set_epoch(2)
    train(resumed)
    train(resumed, steps=20)
    resumed.load_state_dict(sampler.state_dict())
    assert train(resumed) == train(sampler)
    assert resumed.state_dict()["epochs_planned"] == pytest.approx(7 / 25)


@pytest.mark.parametrize("seed", [-(2**63), -1, 2**63, 2**64 - 1, 2**127 + 3])
def test_every_seed_can_be_saved(seed):
    sampler = AdaptiveBatchSampler(64, 8, seed=seed)
    resumed = AdaptiveBatchSampler(64, 8)
    resumed.load_state_dict(load(save(sampler.state_dict())))
    assert resumed.seed == seed
    assert list(resumed) == list(sampler)


@pytest.mark.parametrize(("count", "world_size"), [(120, 1), (50, 1), (50, 2), (13, 3)])
def test_a_long_shuffled_epoch_is_shuffled_anew_for_each_pass(count, world_size):
    options = {"num_batches": 30, "world_size": world_size}
    samplers = [AdaptiveBatchSampler(count, 7, rank=rank, **options) for rank in range(world_size)]
    batches = torch.cat([torch.tensor(list(sampler)) for sampler in samplers])
    counts = batches.flatten().bincount()
    assert distinct(batches)
    assert counts.max() - counts.min() <= 1
    assert len(batches.sort(1).values.unique(dim=0)) > 0.9 * len(batches)


@pytest.mark.parametrize("repeats", [1, 3])
def test_it_resumes_within_an_epoch_whose_number_a_framework_has_repeated(repeats):
    def begin_and_break(sampler):
        sampler.sampler.set_epoch(0)
        batches = iter(sampler)
        return train(sampler, batches, 5), batches

    sampler = AdaptiveBatchSampler(400, 16)
    sampler.observe(range(400), ROWS, BOUNDED)
    for _ in range(repeats + 1):
        _, rest = begin_and_break(sampler)
    resumed = AdaptiveBatchSampler(400, 16)
    resumed.load_state_dict(sampler.state_dict())
    assert begin_and_break(resumed)[0] == train(sampler, rest, 5)
    assert begin_and_break(resumed)[0] == begin_and_break(sampler)[0]


@pytest.mark.parametrize("fault", ["NaN loss", "infinite loss", "NaN features"])
@pytest.mark.parametrize("from_epoch", [0, 1])
def test_items_that_give_no_finite_row_are_not_favoured(fault, from_epoch):
    sampler = AdaptiveBatchSampler(400, 16)
    for epoch in range(4):
        features = ROWS.clone()
        losses = torch.where(torch.arange(400) < 20, 2.0, 0.1 * BOUNDED)
        if epoch >= from_epoch:
            spoilt = features if fault == "NaN features" else losses
            spoilt[:20] = torch.inf if fault == "infinite loss" else torch.nan
        for batch in sampler:
            sampler.observe(batch, features[batch], losses[batch])
    assert sampler.inclusion_probs()[:20].mean() < 1.3 * 16 / 400


@pytest.mark.parametrize("chunk", [5, 100])
def test_calls_that_match_no_batch_do_not_each_read_the_whole_epoch(chunk):
    sampler = AdaptiveBatchSampler(400, 8)
    list(sampler)
    for some in torch.arange(400).split(chunk):
        sampler.observe(some, ROWS[some])
    assert synchronisations(lambda: sampler.state_dict()) < 4 * 400 / chunk + 10


def test_a_resumed_loop_that_always_breaks_early_goes_on_to_new_epochs():
    features = torch.randn(200, 8)

    def short_pass(sampler):
        batches = list(itertools.islice(sampler, 3))
        for batch in batches:
            sampler.observe(batch, features[batch])
        return batches

    sampler = AdaptiveBatchSampler(200, 4)
    short_pass(sampler)
    resumed = AdaptiveBatchSampler(200, 4)
    resumed.load_state_dict(sampler.state_dict())
    looked_at = next(iter(resumed))
    assert short_pass(resumed)[0] == looked_at
    assert short_pass(resumed) == short_pass(sampler)
