import json

import pytest

from ..processes import torchrun

pytest.importorskip("lightning")
pytest.importorskip("accelerate")
pytest.importorskip("torchdata")


@pytest.fixture(scope="module", params=[1, 2])
def ranks(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stacks")
    torchrun(request.param, "-m", "tests.scripts.stacks", folder)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(request.param)]


@pytest.mark.parametrize("stack", ["plain", "fabric", "accelerate"])
@pytest.mark.parametrize("mode", ["dpp", "cover"])
def test_every_rank_and_epoch_gets_other_batches_in_equal_number(ranks, stack, mode):
    epochs = [epoch for rank in ranks for epoch in rank[f"{stack} {mode}"]]
    assert len(epochs) == 3 * len(ranks)
    assert len(set(map(len, epochs))) == 1
    assert 24 <= len(epochs[0]) * len(ranks) <= 26
    batches = [frozenset(batch) for epoch in epochs for batch in epoch]
    assert len(set(batches)) >= 0.95 * len(batches)
    if mode == "cover":
        for number in range(3):
            items = [item for epoch in epochs[number::3] for batch in epoch for item in batch]
            assert sorted(items) == list(range(103))


@pytest.mark.parametrize("stack", ["spawned_workers", "resumed_loader"])
@pytest.mark.parametrize("mode", ["dpp", "cover"])
def test_workers_and_a_resume_within_an_epoch_change_no_batch_on_any_rank(ranks, stack, mode):
    for rank in ranks:
        assert rank[f"{stack} {mode}"] == rank[f"plain {mode}"]


def test_a_module_inside_ddp_survives_rebuilds(ranks):
    assert list(map(len, ranks[0]["rebuilt"])) == [60, 103, 40]
    assert ranks[0]["rebuilt"] == ranks[-1]["rebuilt"]
