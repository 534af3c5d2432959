import itertools

import numpy as np
import pytest
import torch
from safetensors.torch import load, save
from scipy import stats
from torch.utils.data import DataLoader

from torch_coredpp import AdaptiveBatchSampler

from ..oracles import FALSE_ALARM, distinct, points
from ..probes import synchronisations

ROWS = points(400, 40, dtype=torch.float32)
LOSSES = points(1, 400, seed=1, dtype=torch.float32)[0].exp()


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


def test_batches_follow_the_stated_chances():
    sampler = taught(ROWS, LOSSES, batch_size=4)
    probs, counts = sampler.inclusion_probs().numpy(), np.zeros(400)
    sampler._rebuild = lambda epoch: None
    for _ in range(100):
        counts += np.bincount(np.ravel(list(sampler)), minlength=400)
    assert stats.chisquare(counts, probs * counts.sum() / probs.sum()).pvalue > FALSE_ALARM
    assert stats.chisquare(counts).pvalue < FALSE_ALARM


@pytest.mark.parametrize("dim", [8, 500])
def test_a_hidden_group_and_errors_are_drawn_more_but_nothing_is_lost(dim):
    features = points(2000, dim) * 0.1
    features[:40] += 1
    losses = (torch.arange(2000) % 10 == 0) * 3.0
    lift = taught(features, losses).inclusion_probs() * (2000 / 16)
    assert lift[:40].mean() > 2
    assert lift[40::10].mean() > 3 * lift[41::10].mean()
    assert lift.min() >= 0.1


def test_a_thin_fringe_is_drawn_more_than_repulsion_alone_would():
    features = points(4000, 8)
    features[:80, 0] += 5
    ours = taught(features).dpp
    fringe = ours.inclusion_probs()[:80].sum()
    ours.set_quality(torch.ones(4000))
    assert fringe > 1.2 * ours.inclusion_probs()[:80].sum()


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
    assert 0.9 < shares.quantile(0.01) < shares.quantile(0.99) < 1.1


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
        (lambda _: AdaptiveBatchSampler(3, 4), "batch_size=4 is more"),
        (lambda _: AdaptiveBatchSampler(9, 4, labels=[0, 1]), "one class for each"),
        (lambda _: AdaptiveBatchSampler(400, 4, labels=LOSSES), "must be classes"),
    ],
)
def test_bad_input_is_explained_and_loses_nothing(call, message):
    sampler = taught(ROWS, LOSSES)
    before = sampler.state_dict()
    with pytest.raises(ValueError, match=message):
        call(sampler)
    torch.testing.assert_close(sampler.state_dict(), before, rtol=0, atol=0)
