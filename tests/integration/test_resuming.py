import json

import numpy as np
import pytest
import torch

from ..processes import torchrun

pytest.importorskip("lightning")
pytest.importorskip("transformers")
NEEDS_NEW_TORCH = pytest.mark.skipif(torch.__version__ < "2.6", reason="Trainer refuses to resume")
STACKS = pytest.mark.parametrize(
    "stack",
    [
        "ddp_adaptive",
        "lightning_plain",
        "lightning_adaptive",
        "fabric",
        "accelerate",
        pytest.param("hugging_face", marks=NEEDS_NEW_TORCH),
        pytest.param("hugging_face_adaptive", marks=NEEDS_NEW_TORCH),
    ],
)


@pytest.fixture(scope="module", params=[1, 2])
def ranks(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("resuming")
    torchrun(request.param, "-m", "tests.scripts.resuming", folder)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(request.param)]


@STACKS
def test_a_resumed_run_has_the_batches_of_an_unbroken_one(ranks, stack):
    for unbroken, resumed in (rank[stack] for rank in ranks):
        for step, batches in resumed:
            assert batches
            assert batches == unbroken[step:], f"resumed at step {step}"


@STACKS
def test_no_rank_or_epoch_repeats_another(ranks, stack):
    batches = [frozenset(batch) for rank in ranks for batch in rank[stack][0]]
    assert len(set(batches)) >= 0.95 * len(batches) > 45


def test_sentence_transformers_gives_ranks_equal_shares_of_an_odd_number_of_batches(ranks):
    steps = 7 // len(ranks)
    for runs in zip(*(rank["sentence_pairs"] for rank in ranks), strict=True):
        assert [(len(batches), total) for batches, total in runs] == [(steps, 2 * steps)] * len(
            runs
        )
        items = np.ravel([batches for batches, _ in runs])
        assert len(set(items)) == 8 * steps * len(ranks)


def test_lightning_sees_a_rebuild_that_grows_and_new_qualities(ranks):
    epochs = zip(
        *(
            np.split(np.ravel(rank["lightning_plain"][0]), [48 // len(ranks), 128 // len(ranks)])
            for rank in ranks
        ),
        strict=True,
    )
    expected = [range(48), *([item for item in range(96) if item % 6 != left] for left in (0, 1))]
    assert [sorted(np.concatenate(shards)) for shards in epochs] == list(map(list, expected))
