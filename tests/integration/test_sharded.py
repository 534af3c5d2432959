import pytest
import torch

from torch_coredpp import CoreDPP
from torch_coredpp.evaluation import exact_kdpp, total_variation

from ..oracles import clusters, points
from ..processes import torchrun

# Sorted by cluster, so that no shard is like the whole.
ROWS = clusters(24, 50, dim=8, spread=1.0).float()
ROWS[-2:] += 60
QUALITY = (points(1, 1200)[0] / 3).exp()
LABELS = torch.arange(3).repeat_interleave(torch.tensor([600, 500, 100]))
SHARES = {0: 0.2, 1: 0.3, 2: 0.5}
CASES = {
    "even": ([400, 400, 400], {}, False),
    "uneven": ([1000, 3, 197], {"seed": 0}, True),
    "first empty": ([0, 700, 500], {"kernel": "cosine"}, True),
    "last empty": ([900, 300, 0], {"core_rule": "volume", "init": "random", "passes": 2}, False),
    "in blocks": ([700, 0, 500], {"blocks": 3, "seed": 0}, True),
    "custom kernel": (
        [600, 0, 600],
        {"kernel": lambda a, b: (-torch.cdist(a, b) / 9).exp()},
        False,
    ),
}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharded")
    torchrun(3, "-m", "tests.scripts.sharded", folder)
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(3)]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("suffix", ["", ", rebuilt"])
def test_all_ranks_end_with_one_module_as_good_as_a_single_fit(ranks, name, suffix):
    for rank in ranks[1:]:
        torch.testing.assert_close(rank[name + suffix], ranks[0][name + suffix], rtol=0, atol=0)
    _, options, weighted = CASES[name]
    sharded = CoreDPP(4, 32, **options)
    sharded.load_state_dict(ranks[0][name + suffix])
    single = CoreDPP(4, 32, **options).fit(ROWS, quality=QUALITY if weighted else None)
    truth = exact_kdpp(single, ROWS)
    errors = [total_variation(dpp, truth, seed=0).value for dpp in (sharded, single)]
    assert errors[0] < errors[1] + 0.04
    torch.testing.assert_close(sharded.inclusion_probs(ROWS), sharded.inclusion_probs())


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("NaN", "row 0"),
        ("text", "Encode them"),
        ("dimension", "shards differ"),
        ("settings", "modules differ"),
        ("all empty", "empty on every rank"),
        ("labels", "whether to pass labels"),
        ("shares", "shares differ"),
        ("midway", "the kernel broke"),
    ],
)
def test_a_failure_on_one_rank_raises_on_all(ranks, name, message):
    for error, fitted in (rank[name] for rank in ranks):
        assert message in error
        assert not fitted


def test_classes_get_their_shares_over_all_shards(ranks):
    wanted = torch.tensor(list(SHARES.values()), dtype=torch.float64)
    for rank in ranks:
        torch.testing.assert_close(rank["shared out"], ranks[0]["shared out"], rtol=0, atol=0)
    for probs in ranks[0]["shared out"]:
        torch.testing.assert_close(LABELS.bincount(probs) / 4, wanted, rtol=0.02, atol=0)


def test_shards_are_never_sent(ranks):
    assert all(0 < rank["traffic"] < 0.25 for rank in ranks)


def test_near_copies_do_not_set_the_bandwidth(ranks):
    assert all(5 < rank["bandwidth"] < 11 for rank in ranks)


def test_ranks_may_observe_different_numbers_of_items(ranks):
    expected = torch.cat([ROWS[:17], torch.zeros(1, 8)])
    assert all(torch.equal(rank["observed"], expected) for rank in ranks)


def test_ddp_averages_the_layers_gradient(ranks):
    for rank in ranks:
        torch.testing.assert_close(*rank["layer"], rtol=1e-4, atol=0)
