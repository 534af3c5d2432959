"""Importance weights: what they make unbiased, and what they leave alone."""

import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional

from torch_coredpp import AdaptiveBatchSampler, CoreDPP, CoreDPPBatchSampler

from ..oracles import points, rng

ROWS = points(600, 4, dtype=torch.float32)
IS_FAR = (ROWS.norm(dim=1) > 2.8).float()
EVERYONE = torch.arange(600)


def planned(losses, features=ROWS, **options):
    sampler = AdaptiveBatchSampler(len(features), 12, **options)
    sampler.observe(range(len(features)), features, losses)
    next(iter(sampler))
    return sampler


@pytest.mark.parametrize("kind", ["dpp", "adaptive"])
@pytest.mark.parametrize(
    "options", [{}, {"rank": 1, "world_size": 2}, {"lengths": ROWS[:, 0].abs()}]
)
def test_the_weighted_mean_of_real_batches_is_the_datas_mean(kind, options):
    if kind == "dpp":
        sampler = CoreDPPBatchSampler(CoreDPP(12, seed=0).fit(ROWS), 4000, **options)
    else:
        sampler = AdaptiveBatchSampler(600, 12, num_batches=4000, **options)
        sampler.observe(EVERYONE, ROWS, 0.02 + IS_FAR)
    batches = torch.tensor(list(sampler))
    weighted = (sampler.importance_weights(batches) * IS_FAR[batches]).mean()
    assert float(weighted) == pytest.approx(float(IS_FAR.mean()), rel=0.03)
    assert IS_FAR[batches].mean() > 1.3 * IS_FAR.mean()


def test_weights_are_one_under_a_shuffle_and_a_cover(dpp):
    cover = CoreDPPBatchSampler(dpp, mode="cover")
    shuffle = AdaptiveBatchSampler(200, 4)
    for weights in (
        cover.importance_weights([3, 9]),
        shuffle.importance_weights([3, 9]),
        shuffle.importance_weights([3, 9], errors_only=True),
    ):
        torch.testing.assert_close(weights, torch.ones(2))
    dpp.set_quality(torch.arange(200) % 2)
    torch.testing.assert_close(cover.importance_weights([3, 9]), torch.full((2,), 0.5))


def test_weights_follow_a_rebuild_and_a_new_plan(dpp, rows):
    sampler = CoreDPPBatchSampler(dpp)
    before = sampler.importance_weights(range(100))
    dpp.rebuild(rows[:100])
    after = sampler.importance_weights(range(100))
    torch.testing.assert_close(after, (4 / 100 / dpp.inclusion_probs()).float())
    assert not torch.allclose(before, after)

    adaptive = planned(IS_FAR)
    assert adaptive.importance_weights(EVERYONE, True)[IS_FAR > 0].max() < 1
    adaptive.observe(EVERYONE, ROWS, 1 - IS_FAR)
    next(iter(adaptive))
    assert adaptive.importance_weights(EVERYONE, True)[IS_FAR > 0].min() > 1


@pytest.mark.parametrize("labels", [None, EVERYONE < 60])
def test_errors_only_leaves_the_probabilities_of_a_sampler_that_sees_no_losses(labels):
    sampler = planned((EVERYONE % 7 == 0).float(), labels=labels)
    blind = planned(None, labels=labels)
    effective = sampler.inclusion_probs() * sampler.importance_weights(EVERYONE, errors_only=True)
    assert not torch.allclose(sampler.inclusion_probs(), blind.inclusion_probs(), rtol=0.5)
    torch.testing.assert_close(effective, blind.inclusion_probs(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("errors_only", [False, True])
@pytest.mark.filterwarnings("ignore:The loader has taken 1 batches")
def test_weights_survive_saving(errors_only):
    sampler = planned(IS_FAR)
    expected = sampler.importance_weights(EVERYONE, errors_only)
    loaded = AdaptiveBatchSampler(600, 12)
    loaded.importance_weights(EVERYONE, errors_only)
    loaded.load_state_dict(sampler.state_dict())
    for restored in (loaded, pickle.loads(pickle.dumps(sampler))):
        assert torch.equal(restored.importance_weights(EVERYONE, errors_only), expected)


def test_what_has_no_weight_is_explained(dpp, rows):
    with pytest.raises(ValueError, match="Leave refine out"):
        CoreDPPBatchSampler(dpp, refine=1, embeddings=rows).importance_weights([0])
    for sampler in (CoreDPPBatchSampler(dpp), AdaptiveBatchSampler(200, 4)):
        with pytest.raises(ValueError, match="Index -1 in indices is out of range"):
            sampler.importance_weights([0, -1])


def mean_prediction(inputs, targets, loss, weighted):
    """The manual's loop, for five epochs under a cosine schedule."""
    torch.manual_seed(0)
    body = nn.Sequential(nn.Linear(6, 24), nn.ReLU())
    head = nn.Linear(24, 1)
    sampler = AdaptiveBatchSampler(len(inputs), 100)
    optimizer = torch.optim.Adam([*body.parameters(), *head.parameters()], 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 5 * len(sampler))
    for _ in range(5):
        for batch in sampler:
            features = body(inputs[batch])
            losses = loss(head(features).squeeze(1), targets[batch], reduction="none")
            sampler.observe(batch, features, losses)
            if weighted:
                losses = losses * sampler.importance_weights(batch, errors_only=True)
            optimizer.zero_grad()
            losses.mean().backward()
            optimizer.step()
            schedule.step()
    outputs = head(body(inputs)).detach()
    return float((outputs if loss is functional.mse_loss else outputs.sigmoid()).mean())


@pytest.mark.parametrize("task", ["rare event", "skewed regression"])
def test_the_weighted_loop_is_calibrated_and_the_plain_one_is_not(task):
    inputs = points(10_000, 6, dtype=torch.float32)
    signal = inputs[:, :4].sum(1) / 2
    if task == "rare event":
        targets = torch.bernoulli((signal - 3).sigmoid(), generator=rng(1))
        loss = functional.binary_cross_entropy_with_logits
    else:
        targets = 0.1 * (0.4 * signal + 0.8 * torch.randn(10_000, generator=rng(1))).exp()
        loss = functional.mse_loss
    truth = float(targets.mean())
    assert mean_prediction(inputs, targets, loss, True) == pytest.approx(truth, rel=0.04)
    assert mean_prediction(inputs, targets, loss, False) != pytest.approx(truth, rel=0.1)
