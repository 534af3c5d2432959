"""The adaptive sampler on data that grows or shrinks, and on multi-hot labels."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from torch.utils.data import DataLoader

from torch_coredpp import AdaptiveBatchSampler, WithIndices

from ..oracles import points

ROWS = points(400, 8, dtype=torch.float32)
LOSSES = 0.05 + (torch.arange(400) % 10 == 0)


def epoch(sampler):
    batches = []
    for batch in sampler:
        sampler.observe(batch, ROWS[batch], LOSSES[batch])
        batches.append(batch)
    return torch.tensor(batches)


def trained(count, **options):
    sampler = AdaptiveBatchSampler(count, 10, **options)
    for _ in range(2):
        epoch(sampler)
    return sampler


def test_new_items_come_soon_and_old_ones_are_remembered():
    items = list(range(300))
    sampler = trained(300)
    loader = DataLoader(WithIndices(items), batch_sampler=sampler)
    before = sampler.state_dict()
    items += range(300, 400)
    sampler.resize(400)
    after = sampler.state_dict()
    assert torch.equal(after["features"][:300], before["features"])
    assert after["leads"][:300:10].min() > 0
    drawn = torch.cat([indices for indices, _ in loader]).bincount(minlength=400)
    assert (len(loader), sampler.epoch) == (40, 3)
    assert drawn[300:].float().mean() > 1.5
    assert drawn[:300:10].sum() > 2 * drawn[1:300:10].sum()


def test_shrinking_keeps_the_first_items_with_their_labels_and_lengths():
    labels = torch.tensor([2] * 20 + [-100] * 20 + [7] * 160 + [5] * 200)
    sampler = trained(400, labels=labels, lengths=torch.arange(400))
    sampler.num_items = 200
    batches = epoch(sampler)
    assert batches.shape == (20, 10)
    assert batches.max() < 200
    assert sampler.inclusion_probs()[:40].view(2, 20).sum(1).tolist() == pytest.approx([4.5, 1])


def test_a_resized_sampler_resumes_exactly():
    sampler = trained(300)
    sampler.resize(400, labels=torch.arange(400) < 50)
    resumed = AdaptiveBatchSampler(400, 10, labels=torch.arange(400) < 50)
    resumed.load_state_dict(sampler.state_dict())
    for _ in range(2):
        assert torch.equal(epoch(resumed), epoch(sampler))


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (400, {"lengths": range(400)}, r"resize\(400, labels="),
        (400, {"labels": range(400)}, r"resize\(400, lengths="),
        (400, {"labels": range(400), "lengths": range(9)}, "9 lengths for 400"),
        (9, {}, "batch_size=10 is more"),
    ],
)
def test_a_resize_that_is_refused_changes_nothing(count, options, message):
    sampler, untouched = (
        trained(300, labels=torch.arange(300) % 3, lengths=range(300)) for _ in range(2)
    )
    with pytest.raises(ValueError, match=message):
        sampler.resize(count, **options)
    assert torch.equal(epoch(sampler), epoch(untouched))


def test_a_pass_does_not_outlive_a_resize():
    sampler = trained(400)
    batches = iter(sampler)
    next(batches)
    sampler.resize(200)
    with pytest.raises(RuntimeError, match="Begin a new pass"):
        next(batches)
    assert epoch(sampler).max() < 200


@pytest.mark.parametrize(
    "hold",
    [
        lambda tags: tags,
        lambda tags: tags.float(),
        lambda tags: tags.long().tolist(),
        lambda tags: tags.float().to_sparse(),
        lambda tags: sparse.csr_matrix(tags.numpy()),
        lambda tags: pd.DataFrame(tags.numpy()),
        lambda tags: pd.Series(list(tags.numpy()), index=np.arange(400)[::-1] + 5),
    ],
)
def test_an_item_with_several_labels_belongs_to_the_rarest(hold):
    tags = torch.zeros(400, 4, dtype=torch.bool)
    tags[:360, 0] = True
    tags[:90, 3] = True
    tags[70:100, 1] = True
    rarest = [3] * 70 + [1] * 30 + [0] * 260 + [-100] * 40
    probs = [trained(400, labels=labels).inclusion_probs() for labels in (hold(tags), rarest)]
    assert torch.equal(*probs)
    assert probs[0][70:100].sum() == pytest.approx(3)


@pytest.mark.parametrize(
    ("labels", "message"),
    [(torch.full((400, 3), 0.5), "only 0 and 1, but they hold 0.5"), (torch.eye(9), "9 rows")],
)
def test_other_tables_of_labels_are_explained(labels, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveBatchSampler(400, 10, labels=labels)
