import numpy as np
import pytest
import torch
from torch import nn

from torch_coredpp import diverse_loader

from ..oracles import points, rng

datasets = pytest.importorskip("datasets")
transformers = pytest.importorskip("transformers")

from torch_coredpp.integrations.transformers import DiverseTrainer  # noqa: E402

ROWS = points(320, 5, dtype=torch.float32)
LENGTHS = torch.randint(1, 40, (320,), generator=rng())
MASK = (torch.arange(40) < LENGTHS.unsqueeze(1)).long()
COLUMNS = {"number": range(320), "attention_mask": MASK, "embedding": ROWS}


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


def make_trainer(folder, dataset, model=None, column="embedding", **options):
    arguments = transformers.TrainingArguments(
        str(folder),
        **{"num_train_epochs": 2, "per_device_train_batch_size": 8} | options,
        use_cpu=True,
        disable_tqdm=True,
        save_strategy="no",
        report_to=[],
    )
    return DiverseTrainer(
        model or Recorder(), arguments, train_dataset=dataset, embedding_column=column
    )


def batches_of(trainer):
    trainer.train()
    return trainer.model.batches


def expected_batches(batch_size=8, seed=42, **options):
    sampler = diverse_loader(ROWS, ROWS, batch_size, seed=seed, **options).batch_sampler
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


@pytest.mark.parametrize(
    "more", [{"length": LENGTHS}, {"input_ids": [[1] * length for length in LENGTHS]}]
)
def test_batches_are_grouped_by_length_on_request(tmp_path, more):
    trainer = make_trainer(tmp_path, table(**more), train_sampling_strategy="group_by_length")
    trainer.data_collator = lambda items: transformers.default_data_collator(
        [{name: item[name] for name in ("number", "attention_mask")} for item in items]
    )
    assert batches_of(trainer) == expected_batches(lengths=LENGTHS)


@pytest.mark.parametrize(
    ("dataset", "options", "error", "message"),
    [
        (None, {}, ValueError, "Pass train_dataset"),
        (table(), {"column": "vector"}, ValueError, "no column 'vector'.*embedding_column="),
        (table().to_iterable_dataset(), {"max_steps": 2}, TypeError, "without streaming"),
        (table(embedding=np.full((320, 2), np.nan)), {}, ValueError, "NaN .* row 0"),
        (table(), {"train_sampling_strategy": "group_by_length"}, ValueError, "Add the lengths"),
    ],
)
def test_misuse_is_explained(tmp_path, dataset, options, error, message):
    with pytest.raises(error, match=message):
        make_trainer(tmp_path, dataset, **options).get_train_dataloader()
