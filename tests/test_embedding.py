import collections
import functools
import re
import time

import h5py
import numpy as np
import pytest
import torch
import zarr
from torch import nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    Subset,
    TensorDataset,
    get_worker_info,
)

from torch_coredpp import AdaptiveBatchSampler, WithIndices, embed, embedding


@pytest.fixture
def model():
    model = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout(), nn.BatchNorm1d(3))
    model[3].eval()
    return model


def modes(model):
    return [part.training for part in model.modules()]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda rows: rows,
        lambda rows: TensorDataset(rows, torch.arange(len(rows))),
        lambda rows: DataLoader(TensorDataset(rows), 4, shuffle=True, drop_last=True),
        lambda rows: [{"input": row} for row in rows],
    ],
)
def test_rows_come_in_order_and_the_model_is_left_as_it_was(model, wrap):
    rows, before = torch.randn(25, 4), modes(model)
    state = torch.get_rng_state()
    found = embed(model, wrap(rows), batch_size=7, progress=False)
    assert (modes(model), found.requires_grad) == (before, False)
    assert torch.equal(torch.get_rng_state(), state)
    torch.testing.assert_close(found, model.eval()(rows))


def test_modes_come_back_after_an_error(model):
    before = modes(model)
    with pytest.raises(RuntimeError):
        embed(model, torch.randn(5, 9), progress=False)
    assert modes(model) == before


def test_it_fills_a_memory_mapped_array_with_a_progress_bar(model, tmp_path, capsys):
    rows = torch.randn(25, 4)
    embed(
        model, rows, batch_size=5, out=np.memmap(tmp_path / "out", np.float32, "w+", shape=(25, 3))
    )
    assert "5/5" in capsys.readouterr().err
    found = np.fromfile(tmp_path / "out", np.float32).reshape(25, 3)
    np.testing.assert_allclose(found, model.eval()(rows).detach(), atol=1e-6)


def test_mistakes_are_explained(model):
    with pytest.raises(TypeError, match="forward="):
        embed(nn.GRU(4, 3), torch.randn(5, 4), progress=False)
    with pytest.raises(ValueError, match="dataset's order"):
        embed(model, torch.randn(5, 4), shuffle=True)
    with pytest.raises(ValueError, match="one row for each"):
        embed(lambda batch: batch[:1], torch.randn(5, 4), progress=False)


def test_the_loaders_generator_is_on_the_default_device(monkeypatch):
    made, generator = [], torch.Generator
    monkeypatch.setattr(embedding, "as_device", lambda _: torch.device("cuda"))
    monkeypatch.setattr(torch, "Generator", lambda device: made.append(device) or generator())
    embed(nn.Identity(), torch.ones(3, 2), progress=False)
    assert made == [torch.device("cuda")]


def test_arrays_on_disk_are_filled(tmp_path):
    rows = torch.randn(20, 3)
    with h5py.File(tmp_path / "out.h5", "w") as file:
        for out in (file.create_dataset("rows", (20, 3), "f4"), zarr.zeros((20, 3), dtype="f4")):
            embed(nn.Identity(), rows, batch_size=8, out=out, progress=False)
            np.testing.assert_array_equal(out[:], rows)


def test_an_out_of_the_wrong_length_is_refused_before_the_model_runs():
    with pytest.raises(ValueError, match="out has 5 rows for 20"):
        embed(pytest.fail, torch.randn(20, 3), out=torch.empty(5, 3))


def test_modes_come_back_through_each_modules_own_train_method():
    class Folding(nn.Identity):
        def train(self, mode=True):
            self.folded = not mode
            return super().train(mode)

    model = nn.Sequential(Folding(), Folding().eval(), nn.Sequential(Folding()).eval())
    model[2][0].train()
    embed(model, torch.randn(4, 2), progress=False)
    assert [model[0].folded, model[1].folded, model[2][0].folded] == [False, True, False]


def test_a_subclass_of_tensor_comes_out_plain():
    class Noted(torch.Tensor):
        pass

    rows = embed(lambda batch: batch.as_subclass(Noted), torch.randn(4, 2), progress=False)
    assert type(rows) is torch.Tensor


ROWS = torch.arange(96.0).view(24, 4)


def collate_flat(pairs):
    indices, items = zip(*pairs, strict=True)
    return list(indices), torch.stack([item[0] for item in items]), "more"


@pytest.mark.parametrize(
    "source",
    [
        WithIndices(ROWS),
        WithIndices([{"input": row} for row in ROWS]),
        Subset(WithIndices(TensorDataset(ROWS.flip(0))), range(23, -1, -1)),
        DataLoader(WithIndices(TensorDataset(ROWS)), batch_sampler=AdaptiveBatchSampler(24, 4)),
        DataLoader(WithIndices(ROWS), 5, collate_fn=WithIndices.collate(torch.stack)),
        DataLoader(WithIndices(TensorDataset(ROWS)), 5, collate_fn=collate_flat),
        DataLoader(WithIndices(ROWS), 5, collate_fn=lambda p: torch.stack([x for _, x in p])),
    ],
)
def test_the_model_gets_the_items_and_not_their_indices(source):
    assert torch.equal(embed(nn.Identity(), source, batch_size=7, progress=False), ROWS)


def test_forward_still_gets_the_indices():
    found = embed(None, WithIndices(ROWS), forward=lambda _, batch: batch[0], progress=False)
    assert found.flatten().tolist() == list(range(24))


def test_a_partial_of_a_module_runs_in_evaluation_mode(model):
    embed(functools.partial(model), ROWS, progress=False)
    assert not model[1].running_mean.any()


def test_a_named_tuple_goes_to_the_device_and_keeps_its_names():
    Item = collections.namedtuple("Item", "image label")

    def forward(_, batch):
        return torch.full((len(batch.image), 1), batch.image.is_meta and batch.label.is_meta)

    items = [Item(row, 0) for row in ROWS]
    assert embed(None, items, device="meta", forward=forward, progress=False).all()


class Sharded(IterableDataset):
    def __iter__(self):
        worker = get_worker_info()
        return iter(ROWS.chunk(worker.num_workers)[worker.id] if worker else ROWS)


def test_a_stream_is_embedded_in_its_order_or_refused():
    for workers in (0, 1):
        found = embed(nn.Identity(), Sharded(), batch_size=5, num_workers=workers, progress=False)
        assert torch.equal(found, ROWS)
    loader = DataLoader(Sharded(), 5, num_workers=2, prefetch_factor=3)
    with pytest.raises(ValueError, match="num_workers=0 or 1"):
        embed(pytest.fail, loader)
    assert torch.equal(embed(nn.Identity(), loader, num_workers=0, progress=False), ROWS)


class OpenedInWorkers:
    rows = None

    def __len__(self):
        return len(ROWS)

    def __getitem__(self, index):
        time.sleep(0.5 * (index == 0))
        return self.rows[index]


def open_rows(_):
    get_worker_info().dataset.rows = ROWS


def test_workers_are_set_up_as_the_loaders_and_a_slow_one_changes_no_order():
    loader = DataLoader(OpenedInWorkers(), 4, num_workers=2, worker_init_fn=open_rows)
    found = embed(nn.Identity(), loader, batch_size=4, in_order=False, progress=False)
    assert torch.equal(found, ROWS)


def test_a_loader_of_ready_batches_is_refused_with_a_remedy_that_works():
    loader = DataLoader(Sharded(), batch_size=None)
    with pytest.raises(ValueError, match=r"batch_size=None.*loader\.dataset.*torch\.cat"):
        embed(pytest.fail, loader)
    assert torch.equal(embed(nn.Identity(), loader.dataset, progress=False), ROWS)


class Augmented:
    """Items with a field of random noise, which the model may or may not use."""

    def __len__(self):
        return len(ROWS)

    def __getitem__(self, index):
        return {"row": ROWS[index], "noise": torch.randn(4)}


@pytest.mark.filterwarnings("error:Reading an item twice")
@pytest.mark.parametrize("options", [{"batch_size": 5}, {}, {"batch_size": 5, "num_workers": 2}])
def test_random_items_get_a_warning_only_if_their_rows_change(options):
    with pytest.warns(UserWarning, match="two different rows") as caught:
        found = embed(lambda row, noise: row + noise, Augmented(), progress=False, **options)
    assert len(caught) == 1
    assert (found - ROWS).abs().max() < 6
    assert torch.equal(embed(lambda row, noise: row, Augmented(), progress=False, **options), ROWS)


@pytest.mark.filterwarnings("error")
def test_the_model_sees_repeatable_items_once_even_if_it_writes_to_them():
    seen = []

    def forward(_, batch):
        seen.extend(batch["name"])
        return batch["row"].add_(1)

    items = [{"row": row, "name": str(number)} for number, row in enumerate(ROWS)]
    assert torch.equal(embed(None, items, batch_size=5, forward=forward, progress=False), ROWS + 1)
    assert seen == [item["name"] for item in items]


@pytest.mark.filterwarnings("error")
def test_a_distributed_sampler_is_ignored_with_a_warning_whose_advice_works():
    sampler = DistributedSampler(ROWS, num_replicas=3, rank=1)
    batches = BatchSampler(sampler, 4, drop_last=False)
    for loader in (DataLoader(ROWS, 4, sampler=sampler), DataLoader(ROWS, batch_sampler=batches)):
        with pytest.warns(UserWarning, match="DistributedSampler") as caught:
            assert torch.equal(embed(nn.Identity(), loader, progress=False), ROWS)
    assert torch.equal(embed(nn.Identity(), loader.dataset, progress=False), ROWS)
    advice = re.search(r"Subset\(.*\)", str(caught[0].message))[0]
    shard = eval(advice, globals(), {"loader": loader, "world_size": 3, "rank": 1})
    assert torch.equal(embed(nn.Identity(), shard, progress=False), ROWS[8:16])


@pytest.mark.parametrize("wrap", [list, WithIndices])
@pytest.mark.parametrize(
    "item",
    [lambda row: row, lambda row: (row, 0), lambda row: {"x": row}, lambda row: ({"x": row}, 0)],
)
@pytest.mark.parametrize("model", [lambda x: (None, x), lambda x: {"loss": None, "rows": x}])
def test_the_forward_that_is_advised_for_several_outputs_works(model, item, wrap):
    dataset = wrap([item(row) for row in ROWS])
    with pytest.raises(TypeError, match="forward=lambda") as caught:
        embed(model, dataset, progress=False)
    forward = eval(re.search(r"forward=(.*)\.$", str(caught.value))[1])
    assert torch.equal(embed(model, dataset, forward=forward, progress=False), ROWS)
