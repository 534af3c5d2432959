import warnings

import numpy as np
import pytest
import torch
from torch import nn

from torch_coredpp import diverse_loader

from ..oracles import points, rng

datasets = pytest.importorskip("datasets")
transformers = pytest.importorskip("transformers")

from accelerate.data_loader import BatchSamplerShard  # noqa: E402

from torch_coredpp.integrations.transformers import DiverseTrainer  # noqa: E402

ROWS = points(320, 5, dtype=torch.float32)
LENGTHS = torch.randint(1, 40, (320,), generator=rng())
MASK = (torch.arange(40) < LENGTHS.unsqueeze(1)).long()
COLUMNS = {"number": range(320), "attention_mask": MASK, "embedding": ROWS}
SOURCES = ["books"] * 40 + ["web"] * 280
SHARES = {"books": 1, "web": 2}
NEEDS_STRATEGIES = pytest.mark.skipif(
    not hasattr(transformers.TrainingArguments, "train_sampling_strategy"),
    reason="train_sampling_strategy came with transformers 5",
)


class Recorder(nn.Linear):
    """Notes its batches, and runs out of memory on those above `capacity`."""

    def __init__(self, capacity=1000):
        super().__init__(40, 1)
        self.capacity = capacity
        self.batches = []

    def forward(self, number, attention_mask, input_ids=None):
        if len(number) > self.capacity:
            raise RuntimeError("CUDA out of memory.")
        assert torch.equal(attention_mask, MASK[number])
        self.batches.append(number.tolist())
        return {"loss": super().forward(attention_mask.float()).square().mean()}


def make_trainer(folder, dataset, model=None, column="embedding", ours=None, **options):
    arguments = transformers.TrainingArguments(
        str(folder),
        **{"num_train_epochs": 2, "per_device_train_batch_size": 8} | options,
        use_cpu=True,
        disable_tqdm=True,
        save_strategy="no",
        report_to=[],
    )
    return DiverseTrainer(
        model or Recorder(), arguments, train_dataset=dataset, embedding_column=column, **ours or {}
    )


def batches_of(trainer):
    trainer.train()
    return trainer.model.batches


def expected_batches(batch_size=8, seed=42, rows=ROWS, **options):
    sampler = diverse_loader(rows, rows, batch_size, seed=seed, **options).batch_sampler
    return list(sampler) + list(sampler)


def table(**more):
    return datasets.Dataset.from_dict(COLUMNS | more)


@pytest.mark.parametrize(
    ("dataset", "options"),
    [
        (table(text=["a"] * 320), {}),
        (table(text=["a"] * 320).with_format("torch"), {"dataloader_num_workers": 1}),
        (table().select(range(319, -1, -1)).sort("number"), {"remove_unused_columns": False}),
        (table().with_transform(dict), {"remove_unused_columns": False}),
        (table(text=["a"] * 320).to_list(), {}),
        (table().rename_column("embedding", "vector"), {"column": "vector"}),
    ],
)
def test_the_model_gets_its_own_columns_in_the_modules_batches(tmp_path, dataset, options):
    assert batches_of(make_trainer(tmp_path, dataset, **options)) == expected_batches()


def test_a_model_that_takes_the_embeddings_gets_them(tmp_path):
    class Probe(nn.Linear):
        def forward(self, embedding):
            return {"loss": super().forward(embedding).square().mean()}

    trainer = make_trainer(tmp_path, table(), Probe(5, 1), data_seed=3)
    batch = next(iter(trainer.get_train_dataloader()))
    assert torch.equal(batch["embedding"], ROWS[expected_batches(seed=3)[0]])


def test_auto_find_batch_size_gets_smaller_batches(tmp_path):
    batches = batches_of(make_trainer(tmp_path, table(), Recorder(6), auto_find_batch_size=True))
    assert len(batches[0]) <= 6
    assert batches == expected_batches(len(batches[0]))


@NEEDS_STRATEGIES
@pytest.mark.parametrize(
    "more", [{"length": LENGTHS}, {"input_ids": [[1] * length for length in LENGTHS]}]
)
def test_batches_are_grouped_by_length_on_request(tmp_path, more):
    trainer = make_trainer(tmp_path, table(**more), train_sampling_strategy="group_by_length")
    trainer.data_collator = lambda items: transformers.default_data_collator(
        [{name: item[name] for name in ("number", "attention_mask")} for item in items]
    )
    assert batches_of(trainer) == expected_batches(lengths=LENGTHS)


def loaded_batches(trainer):
    trainer.data_collator = lambda items: torch.tensor([item["number"] for item in items])
    loader = trainer.get_train_dataloader()
    return [batch.tolist() for _ in range(2) for batch in loader]


def test_lengths_that_a_transform_makes_are_found(tmp_path):
    def tokenise(batch):
        return batch | {"input_ids": [[1] * LENGTHS[number] for number in batch["number"]]}

    trainer = make_trainer(tmp_path, table().with_transform(tokenise), remove_unused_columns=False)
    trainer.args.group_by_length = True
    assert loaded_batches(trainer) == expected_batches(lengths=LENGTHS)


@pytest.mark.parametrize("hold", [lambda table: table, datasets.Dataset.to_list])
@pytest.mark.parametrize(
    ("ours", "expected"),
    [
        ({"mode": "cover"}, {"mode": "cover"}),
        ({"replacement": False}, {"replacement": False}),
        ({"label_column": "source"}, {"labels": SOURCES}),
        ({"label_column": "source", "shares": SHARES}, {"labels": SOURCES, "shares": SHARES}),
    ],
)
def test_it_takes_the_loaders_options(tmp_path, hold, ours, expected):
    trainer = make_trainer(tmp_path, hold(table(source=SOURCES)), ours=ours)
    assert loaded_batches(trainer) == expected_batches(**expected) != expected_batches()


@pytest.mark.parametrize("hold", [lambda table: table, datasets.Dataset.to_list])
def test_embeddings_keep_their_precision(tmp_path, hold):
    # In float32 these rows are all the same.
    rows = 1e9 + ROWS.double()
    trainer = make_trainer(tmp_path, hold(table(embedding=rows.numpy())))
    assert loaded_batches(trainer) == expected_batches(rows=rows)


@pytest.mark.parametrize(
    ("mode", "drops", "sizes", "steps_of_two_ranks"),
    [
        ("cover", False, [60] * 5 + [20], 3),
        ("cover", True, [60] * 5, 2),
        ("dpp", False, [60] * 5, 3),
        ("dpp", True, [60] * 5, 2),
    ],
)
def test_drop_last_is_honoured(tmp_path, mode, drops, sizes, steps_of_two_ranks):
    options = {"per_device_train_batch_size": 60, "dataloader_drop_last": drops}
    trainer = make_trainer(tmp_path, table(), ours={"mode": mode}, **options)
    assert list(map(len, loaded_batches(trainer))) == 2 * sizes
    sampler = trainer.get_train_dataloader().batch_sampler
    for rank in range(2):
        assert len(list(BatchSamplerShard(sampler, 2, rank))) == steps_of_two_ranks


@NEEDS_STRATEGIES
@pytest.mark.parametrize("strategy", ["sequential", "batch_rebalance"])
def test_a_strategy_that_is_ignored_is_warned_of(tmp_path, strategy):
    trainer = make_trainer(tmp_path, table(length=LENGTHS))
    trainer.args.train_sampling_strategy = strategy
    with pytest.warns(UserWarning, match=f"ignores train_sampling_strategy='{strategy}'"):
        assert loaded_batches(trainer) == expected_batches()
    for advised in ("random", "group_by_length"):
        trainer.args.train_sampling_strategy = advised
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "DiverseTrainer")
            assert len(loaded_batches(trainer)) == 80


@pytest.mark.parametrize("dataset", [table(), table().to_list()])
def test_evaluation_and_prediction_keep_the_embeddings_from_the_model(tmp_path, dataset):
    trainer = make_trainer(tmp_path, dataset, remove_unused_columns=False)
    collate = trainer.data_collator
    trainer.evaluate(dataset)
    trainer.predict(dataset)
    assert trainer.model.batches == 2 * torch.arange(320).view(-1, 8).tolist()
    assert trainer.data_collator is collate


@pytest.mark.parametrize(
    ("dataset", "options", "error", "message"),
    [
        (None, {}, ValueError, "Pass train_dataset"),
        (table(), {"column": "vector"}, ValueError, "no column 'vector'.*embedding_column="),
        (table().to_iterable_dataset(), {"max_steps": 2}, TypeError, "without streaming"),
        (table(embedding=np.full((320, 2), np.nan)), {}, ValueError, "NaN .* row 0"),
        pytest.param(
            table(),
            {"train_sampling_strategy": "group_by_length"},
            ValueError,
            "Add the lengths",
            marks=NEEDS_STRATEGIES,
        ),
    ],
)
def test_misuse_is_explained(tmp_path, dataset, options, error, message):
    with pytest.raises(error, match=message):
        make_trainer(tmp_path, dataset, **options).get_train_dataloader()
