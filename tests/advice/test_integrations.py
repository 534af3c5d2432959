import pytest
import torch

from torch_coredpp import diverse_stream

from ..oracles import points
from .table import advice, each_row_of, follow

datasets = pytest.importorskip("datasets")
transformers = pytest.importorskip("transformers")

from torch_coredpp.integrations.transformers import DiverseTrainer  # noqa: E402

ROWS = points(24, 4, dtype=torch.float32)
TABLE = datasets.Dataset.from_dict({"row": ROWS, "embedding": ROWS, "source": [0, 1] * 12})


class Model(torch.nn.Linear):
    def forward(self, row):
        return {"loss": super().forward(row).square().mean()}


def trains(dataset=TABLE, kind=DiverseTrainer, groups=False, **options):
    arguments = transformers.TrainingArguments(
        "run", max_steps=2, use_cpu=True, disable_tqdm=True, save_strategy="no", report_to=[]
    )
    arguments.dataloader_pin_memory = False
    arguments.group_by_length = groups
    return kind(Model(4, 1), arguments, train_dataset=dataset, **options).train().global_step == 2


def as_diverse_stream():
    def embed(items):
        return torch.tensor([item["embedding"] for item in items])

    return diverse_stream(TABLE.to_iterable_dataset(), embed, 8)


@each_row_of(
    advice(lambda: trains(None), "Pass train_dataset", trains),
    advice(
        lambda: trains(shares={0: 1, 1: 2}),
        "pass label_column= too",
        lambda: trains(shares={0: 1, 1: 2}, label_column="source"),
    ),
    advice(
        lambda: trains(mode="cover", label_column="source"),
        "Leave label_column and shares out, or use mode='dpp'",
        lambda: trains(mode="cover"),
        lambda: trains(mode="dpp", label_column="source"),
    ),
    advice(
        lambda: trains(label_column="topic"),
        "'source']. Pass one of those as label_column=",
        lambda: trains(label_column="source"),
    ),
    advice(
        lambda: trains(TABLE.to_iterable_dataset()),
        "Load it without streaming, or give a plain Trainer the dataset wrapped in",
        trains,
        lambda: trains(as_diverse_stream(), transformers.Trainer),
    ),
    advice(
        lambda: trains(TABLE.remove_columns("embedding")),
        "Add one with each item's embedding, or name it with embedding_column=",
        lambda: trains(TABLE.remove_columns("embedding").add_column("embedding", ROWS.tolist())),
        lambda: trains(TABLE.remove_columns("embedding"), embedding_column="row"),
    ),
    advice(
        lambda: trains(groups=True),
        "Add the lengths as a column",
        lambda: trains(TABLE.add_column("length", range(24)), groups=True),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
