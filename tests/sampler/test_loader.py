import warnings
from functools import partial

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.utils.data import DataLoader, Subset, random_split

from torch_coredpp import CoreDPP, CoreDPPBatchSampler, WithIndices, diverse_loader

from ..oracles import points, rng

ROWS = points(120, 6)


def epoch(loader):
    return [batch.tolist() for batch in loader]


@pytest.mark.parametrize("mode", ["dpp", "cover"])
def test_it_is_a_plain_loader_over_the_sampler(mode):
    options = {"mode": mode, "seed": 3, "rank": 1, "world_size": 2}
    loader = diverse_loader(range(120), ROWS, 4, collate_fn=np.array, shuffle=None, **options)
    assert type(loader) is DataLoader
    assert isinstance(
        next(iter(diverse_loader(range(120), ROWS, 4, collate_fn=np.array))), np.ndarray
    )
    assert epoch(loader) == list(CoreDPPBatchSampler(CoreDPP(4, seed=3).fit(ROWS), **options))


@pytest.mark.parametrize("hold", [torch.clone, np.asarray, sparse.csr_array])
def test_a_nested_subset_takes_the_embeddings_of_any_level(hold):
    outer = random_split(range(120), [90, 30], generator=rng())[0]
    inner = Subset(outer, torch.arange(5, 80, 2))
    found = [
        epoch(diverse_loader(inner, hold(ROWS[list(level)]), 4))
        for level in (inner, outer, range(120))
    ]
    assert found[0] == found[1] == found[2]
    indices, items = next(iter(diverse_loader(WithIndices(inner), hold(ROWS), 4)))
    assert items.tolist() == [inner[place] for place in indices] == found[0][0]


@pytest.mark.parametrize("replacement", [True, False])
@pytest.mark.parametrize("hold", [list, np.array])
def test_classes_get_their_shares_of_real_batches_from_the_labels_of_the_whole(replacement, hold):
    labels = ["rare"] * 12 + ["common"] * 108
    subset = Subset(range(120), range(119, 0, -2))
    options = {"shares": {"rare": 1, "common": 3}, "replacement": replacement}
    loader = diverse_loader(subset, ROWS, 4, labels=hold(labels), **options)
    loader.batch_sampler.num_batches = 2000
    share = (torch.cat(list(loader)) < 12).double().mean()
    assert share == pytest.approx(0.25, abs=0.02)


def test_unlabelled_items_of_a_subset_keep_their_share():
    labels = torch.tensor([-100] * 24 + [0] * 24 + [1] * 72)
    loader = diverse_loader(Subset(range(120), range(0, 120, 2)), ROWS, 4, labels=labels)
    shares = loader.batch_sampler.dpp.inclusion_probs().split([12, 12, 36])
    assert [float(probs.sum()) / 4 for probs in shares] == pytest.approx([0.2, 0.4, 0.4], rel=0.02)


def test_a_subset_as_long_as_its_whole_is_flagged():
    with pytest.warns(UserWarning, match="either order"):
        diverse_loader(Subset(range(120), range(119, -1, -1)), ROWS, 4)


@pytest.mark.parametrize(
    ("dataset", "options", "error", "message"),
    [
        (range(200), {}, ValueError, "200 items, but there are 120"),
        (
            Subset(range(200), range(50)),
            {},
            ValueError,
            "50 items, from a whole of 200, but there are 120",
        ),
        (iter(range(120)), {}, TypeError, "map-style"),
        (range(120), {"shuffle": True}, ValueError, "no shuffle: every epoch is random"),
        (range(120), {"sampler": range(3)}, ValueError, "no sampler"),
        (range(120), {"lengths": range(7)}, ValueError, "120 items, but there are 7 lengths"),
        (range(120), {"kernel": "gaussian"}, ValueError, "Unknown kernel"),
        (range(120), {"batch_size": 121}, ValueError, "batch_size=121 is more"),
        (range(120), {"labels": range(7)}, ValueError, "120 items, but there are 7 labels"),
        (range(120), {"labels": range(120), "mode": "cover"}, ValueError, "use mode='dpp'"),
        (range(120), {"shares": {0: 1}}, ValueError, "Pass labels="),
        (range(120), {"rank": 1}, ValueError, "below world_size"),
    ],
)
def test_misuse_is_explained(dataset, options, error, message):
    with pytest.raises(error, match=message):
        diverse_loader(dataset, ROWS, **{"batch_size": 4} | options)


def test_a_collate_function_of_ones_own_gets_the_plain_items():
    ragged = [torch.ones(length) for length in range(1, 5)]
    pad = partial(torch.nn.utils.rnn.pad_sequence, batch_first=True)
    loader = DataLoader(WithIndices(ragged), 4, collate_fn=WithIndices.collate(pad), num_workers=1)
    ((indices, padded),) = loader
    assert torch.equal(padded.sum(1).long(), indices + 1)


@pytest.mark.parametrize("form", [tuple, list])
@pytest.mark.parametrize("batch_size", [2, 8])
def test_a_dataset_that_fetches_ready_batches_is_paired_rightly(form, batch_size):
    class Table(torch.utils.data.TensorDataset):
        def __getitems__(self, indices):
            return form(self[indices])

    dataset = WithIndices(Table(ROWS, torch.arange(120)))
    indices, (rows, labels) = next(iter(DataLoader(dataset, batch_size, shuffle=True)))
    assert torch.equal(labels, indices)
    assert torch.equal(rows, ROWS[indices])


@pytest.mark.parametrize("kernel", ["cosine", lambda a, b: (1 + a @ b.T) ** 2])
def test_the_kernel_reaches_the_module(kernel):
    loader = diverse_loader(range(120), ROWS, 4, kernel=kernel)
    dpp = CoreDPP(4, kernel=kernel, seed=0).fit(ROWS)
    assert epoch(loader) == list(CoreDPPBatchSampler(dpp))
    assert epoch(loader) != epoch(diverse_loader(range(120), ROWS, 4))


def test_a_subset_takes_its_block_of_a_precomputed_kernel():
    subset = Subset(range(120), range(119, 0, -2))
    own = ROWS[list(subset)]
    found, expected = (
        epoch(diverse_loader(subset, rows @ rows.T, 4, kernel="precomputed"))
        for rows in (ROWS, own)
    )
    assert found == expected


@pytest.mark.parametrize("mode", ["dpp", "cover"])
@pytest.mark.parametrize("workers", [0, 1])
def test_a_rebuild_on_other_items_than_the_datasets_is_noticed(mode, workers):
    items = list(range(100))
    loader = diverse_loader(items, ROWS[:100], 4, mode=mode, num_workers=workers)
    loader.batch_sampler.dpp.rebuild(ROWS)
    with pytest.raises(ValueError, match="rebuilt on 120 items, but the loader's dataset has 100"):
        epoch(loader)
    loader.batch_sampler.dpp.rebuild(ROWS[:80])
    with pytest.warns(UserWarning, match="the last 20 are never drawn"):
        assert len(epoch(loader)) == 20
    items += range(100, 120)
    loader.batch_sampler.dpp.rebuild(ROWS)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(epoch(loader)) == 30


def test_the_sampler_may_move_on_to_a_loader_of_more_items():
    loader = diverse_loader(range(100), ROWS[:100], 4)
    loader.batch_sampler.dpp.rebuild(ROWS)
    loader = DataLoader(range(120), batch_sampler=loader.batch_sampler)
    assert len(epoch(loader)) == 30
