"""`select` and `deduplicate` on shards, against one process."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from torch_coredpp import deduplicate, select

from ..duplicates.test_deduplication import planted
from ..oracles import clusters, gaps, points
from ..processes import torchrun
from ..selection.paths import PATHS, assert_sound, requests, switched

# Sorted by cluster, so that no shard is like the whole. The last rows copy the first.
ROWS = clusters(6, 3000, dim=16, spread=1.0).float()
ROWS[-500:] = ROWS[:500] + 0.01 * points(500, 16).float()
ROWS[-50:] = ROWS[:50]
QUALITY, LABELS = (points(1, 18_000)[0] / 9).exp(), torch.arange(18_000) // 300
SIZES = {2: [1, 3], 3: [0, 5, 2]}


def selecting(k, shard, group, step=1, **options):
    for name in options.keys() & {"quality", "labels", "target"}:
        options[name] = shard(options[name])
    return select(shard(ROWS[::step]), k, seed=0, group=group, **options)


def deduplicating(shard, group, against=None):
    options = {"quality": shard(QUALITY)} if against is None else {"against": shard(against)}
    return deduplicate(shard(ROWS), 0.999, group=group, **options).source


def with_narrow_search(shard, group):
    with switched(duplicate_pairs=0, search_rows=64):
        return deduplicate(shard(planted("sorted")), 0.9, group=group).keep


def with_a_mask_of_integers(shard, group):
    mask = (torch.arange(18_000) % 3 > 0).long()
    return select(shard(ROWS), 40, method="farthest", given=shard(mask), group=group)


def with_columns_in_each_ranks_own_order(shard, group):
    table = pd.DataFrame(shard(ROWS[::30]).numpy(), columns=list("abcdefghijklmnop"))
    order = np.roll(table.columns, 0 if group is None else group.rank())
    return select(table[order], 20, method="farthest", group=group)


def on_every_path():
    """Each request on a path of its own, in turn. A precomputed kernel does not shard."""
    chosen = [request for request in requests(40, seed=1) if request.kernel != "precomputed"]
    return [
        (request, list(PATHS)[(number + number // 4) % len(PATHS)])
        for number, request in enumerate(chosen)
    ]


CALLS = {
    "mask": with_a_mask_of_integers,
    "columns": with_columns_in_each_ranks_own_order,
    "representative": partial(selecting, 0.1, method="representative", quality=QUALITY),
    "few": partial(selecting, 50, method="representative", given=range(0, 18_000, 4)),
    "small": partial(selecting, 20, step=9, method="greedy", given=[1, 1999]),
    "sample": partial(selecting, 0.2, given=[3]),
    "farthest": partial(selecting, 0.1, method="farthest"),
    "labels": partial(selecting, 600, method="representative", labels=LABELS),
    "target": partial(selecting, 300, method="representative", target=ROWS[::90] + 0.1),
    "duplicates": deduplicating,
    "leaks": partial(deduplicating, against=ROWS[::90]),
}


@pytest.fixture(scope="module", params=list(SIZES))
def ranks(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("curating")
    torchrun(request.param, "-m", "tests.scripts.curating", folder)
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(request.param)]


@pytest.mark.parametrize("name", CALLS)
def test_all_ranks_get_one_result_as_good_as_one_processs(ranks, name):
    ours, single = ranks[0][name], CALLS[name](lambda values: values, None)
    assert all(torch.equal(rank[name], ours) for rank in ranks)
    if name in ("duplicates", "leaks", "small", "mask", "columns"):
        assert torch.equal(ours, single)
        assert (ours >= 0).sum() >= 20
    else:
        assert len(ours.unique()) == len(single)
        covered = ROWS[::90] + 0.1 if name == "target" else ROWS
        assert gaps(covered, ROWS[ours]).mean() < 1.02 * gaps(covered, ROWS[single]).mean()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("NaN", "row 0"),
        ("text", "Encode"),
        ("device", "is not available"),
        ("options", "options differ"),
        ("threshold", "at most 1"),
    ],
)
def test_a_failure_on_one_rank_raises_on_all(ranks, name, message):
    assert all(message in rank[name] for rank in ranks)


def test_every_path_means_the_same_on_ranks(ranks):
    for number, (request, path) in enumerate(on_every_path()):
        assert all(torch.equal(rank[number], ranks[0][number]) for rank in ranks)
        assert_sound(request, path, ranks[0][number].numpy())


def test_the_recall_holds_on_ranks(ranks):
    assert all(torch.equal(rank["recall"], ranks[0]["recall"]) for rank in ranks)
    dropped = 4000 - len(ranks[0]["recall"])
    wanted = 4000 - len(deduplicate(planted("sorted"), 0.9).keep)
    assert 0.985 * wanted < dropped < 1.01 * wanted


def test_no_rank_makes_a_tensor_much_larger_than_its_shard(ranks):
    assert all(rank["held"] < 1.5 for rank in ranks)
