import collections
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, WeightedRandomSampler

from torch_coredpp import AdaptiveBatchSampler, CoreDPP, CoreDPPBatchSampler, diverse_loader
from torch_coredpp.evaluation import epoch_report

from ..oracles import clusters, points, rbf, rng

ROWS = clusters(20, 20, dim=8)
LABELS = (torch.arange(400) >= 360).long()
FEW_ROWS = points(30, 3)


@settings(max_examples=20)
@given(st.lists(st.lists(st.integers(0, 29), min_size=2, max_size=8), min_size=1, max_size=12))
def test_its_figures_match_a_count_by_hand(batches):
    labels = ["a"] * 20 + ["b"] * 6 + [-100] * 4
    found = epoch_report(batches, FEW_ROWS, labels)
    drawn = [item for batch in batches for item in batch]
    assert found.seen == pytest.approx(len(set(drawn)) / 30)
    assert found.most_repeats == max(collections.Counter(drawn).values())
    counts = collections.Counter(labels[item] for item in drawn)
    assert found.shares == pytest.approx({name: counts[name] / len(drawn) for name in labels})
    bandwidth = torch.pdist(FEW_ROWS).median().item() / 2**0.5
    nearest = [(rbf(FEW_ROWS[batch], bandwidth) - np.eye(len(batch))).max(1) for batch in batches]
    assert found.similarity.value == pytest.approx(np.concatenate(nearest).mean())
    assert found.shuffled.seen == pytest.approx(min(1, len(drawn) / 30))
    assert found.shuffled.most_repeats == -(-len(drawn) // 30)


def adaptive():
    sampler = AdaptiveBatchSampler(400, 8)
    sampler.observe(torch.arange(400), ROWS, ROWS[:, 0].abs())
    return sampler


@pytest.mark.parametrize(
    "make",
    [
        lambda: CoreDPPBatchSampler(CoreDPP(8, seed=0).fit(ROWS)),
        adaptive,
        lambda: BatchSampler(RandomSampler(ROWS, True), 8, False),
        lambda: BatchSampler(RandomSampler(ROWS, True, generator=rng()), 8, False),
    ],
)
def test_it_shows_the_next_epoch_and_does_not_use_it_up(make):
    torch.manual_seed(1)
    untouched = make()
    expected = [list(untouched) for _ in range(2)]
    torch.manual_seed(1)
    sampler = make()
    for epoch in expected:
        assert epoch_report(sampler, ROWS) == epoch_report(epoch, ROWS)
        assert list(sampler) == epoch


def test_a_loaders_dataset_is_neither_copied_nor_read():
    class Untouchable:
        def __len__(self):
            return 400

        def __getitem__(self, index):
            pytest.fail("read")

        def __deepcopy__(self, memo):
            pytest.fail("copied")

    for loader in (DataLoader(Untouchable(), 8, True), diverse_loader(Untouchable(), ROWS, 8)):
        assert epoch_report(loader, ROWS).num_batches == 50


def balanced():
    weights = 1 / LABELS.bincount()[LABELS]
    return BatchSampler(WeightedRandomSampler(weights, 400, generator=rng()), 2, False)


NOISE = points(400, 200)


@pytest.mark.parametrize(
    ("rows", "make", "verdict"),
    [
        (ROWS, lambda: diverse_loader(ROWS, ROWS, 16), "less alike"),
        (ROWS, lambda: DataLoader(ROWS, 4), "more alike"),
        (ROWS, lambda: DataLoader(ROWS, 16, True), "differ little"),
        (NOISE, lambda: diverse_loader(NOISE, NOISE, 16), "differ little"),
        (NOISE, balanced, "shares differ"),
        (torch.ones(400, 2), lambda: DataLoader(ROWS, 16), "differ little"),
        (ROWS, lambda: DataLoader(ROWS, 1), "differ little"),
    ],
)
def test_the_verdict(rows, make, verdict):
    assert verdict in str(epoch_report(make(), rows, LABELS))


def test_the_summary_and_the_plots_hold_the_figures():
    found = epoch_report([[0, 1, 399], [0, 2, 398]], ROWS, LABELS)
    assert pickle.loads(pickle.dumps(found)) == found
    [line] = [line for line in str(found).splitlines() if "share of label 1" in line]
    assert line.split()[-2:] == ["33.3%", f"{found.shuffled.shares[1]:.1%}"]
    ours, theirs = found.plot(ax=Figure().subplots()).containers
    assert list(ours.datavalues) == pytest.approx([2 / 3, 1 / 3])
    assert list(theirs.datavalues) == list(found.shuffled.shares.values())
    ours, theirs = epoch_report([[0, 1], [0, 2]], ROWS).plot(ax=Figure().subplots()).containers
    assert list(ours.datavalues) == [397, 2, 1]
    assert list(theirs.datavalues) == [396, 4]
    many = str(epoch_report([range(400)], ROWS, torch.arange(400) % 100))
    assert many.count("share of label") == 10
    assert "90 more labels" in many


def test_mistakes_are_explained_and_the_advice_works():
    dpp = CoreDPP(8, seed=0).fit(ROWS)
    with pytest.raises(TypeError, match=r"CoreDPPBatchSampler\(dpp\)"):
        epoch_report(dpp, ROWS)
    assert epoch_report(CoreDPPBatchSampler(dpp), ROWS).num_batches == 50
    with pytest.raises(TypeError, match=r"BatchSampler\(sampler, batch_size, drop_last=False\)"):
        epoch_report(RandomSampler(ROWS), ROWS)
    assert epoch_report(BatchSampler(RandomSampler(ROWS), 8, drop_last=False), ROWS).seen == 1
    batches = ([item, item + 1] for item in range(0, 400, 2))
    with pytest.raises(TypeError, match=r"list\(sampler\)"):
        epoch_report(batches, ROWS)
    assert epoch_report(list(batches), ROWS).seen == 1
    with pytest.raises(ValueError, match=r"Index 400 .* out of range"):
        epoch_report([[0, 400]], ROWS)
    with pytest.raises(ValueError, match="no item"):
        epoch_report([[]], ROWS)
