"""What others do to the buffers never leaves a coreset that the model did not have."""

import copy
import operator

import pytest
import torch
from torch import nn
from torch.optim import swa_utils
from torch.utils.data import DataLoader

from torch_coredpp import CoreDPP

from ..oracles import points, rng

FIRST, SECOND = points(400, 6, dtype=torch.float32).chunk(2)


def model_with(weighted=False):
    dpp = CoreDPP(4, 16, seed=0).fit(FIRST, quality=torch.rand(200) + 0.5 if weighted else None)
    return nn.Sequential(nn.Linear(6, 6), dpp, nn.Linear(2, 2))


def rebuild(dpp):
    return dpp.rebuild(SECOND, quality=torch.rand(200) + 0.5 if len(dpp.quality) else None)


def assert_one_of(dpp, history):
    """Its draws, its buffers and its checkpoint all stand for one of the past coresets."""
    loaded, draws = CoreDPP(1), dpp.sample(3000, generator=rng())
    loaded.load_state_dict(dpp.state_dict())
    (past,) = [past for past in history if torch.equal(past.partition, dpp.partition)]
    assert len(draws.unique()) == 200
    assert torch.equal(dpp.core_kernel, past.core_kernel)
    for twin in (past, loaded):
        assert torch.equal(twin.sample(3000, generator=rng()), draws)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9999)},
        {"avg_fn": swa_utils.get_ema_avg_fn(0.5)},
    ],
)
@pytest.mark.parametrize("use_buffers", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_an_averaged_model(options, use_buffers, weighted):
    model = model_with(weighted)
    average = swa_utils.AveragedModel(model, use_buffers=use_buffers, **options)
    history = [copy.deepcopy(model[1])]
    for step in range(4):
        if step == 2:
            history.append(copy.deepcopy(rebuild(model[1])))
        average.update_parameters(model)
    assert_one_of(average.module[1], history if use_buffers else history[1:])


@pytest.mark.parametrize("integers", ["copied", "blended", "left"])
@pytest.mark.parametrize("through_data", [False, True])
def test_an_ema_over_the_state_dict(integers, through_data):
    model = model_with(weighted=True)
    average, history = copy.deepcopy(model), [copy.deepcopy(model[1]), rebuild(model[1])]
    average[1].sample()
    for old, new in zip(average.state_dict().values(), model.state_dict().values(), strict=True):
        old = old.data if through_data else old
        if old.is_floating_point() or integers == "blended":
            old.copy_(0.9 * old + 0.1 * new)
        elif integers == "copied":
            old.copy_(new)
    assert_one_of(average[1], [history[integers == "copied"]])


def test_the_mean_of_checkpoints():
    model, target = model_with(weighted=True), CoreDPP(1)
    history = [copy.deepcopy(model[1]), rebuild(model[1])]
    old, new = (dpp.state_dict() for dpp in history)
    target.load_state_dict(
        {k: (old[k] + v) / 2 if v.is_floating_point() else v for k, v in new.items()}
    )
    assert_one_of(target, history[1:])
    target.load_state_dict({name: sum([value * (1 / 7)] * 7) for name, value in old.items()})
    assert_one_of(target, history[:1])
    with pytest.raises(RuntimeError, match="take their integer entries from one"):
        target.load_state_dict({name: (old[name] + new[name]) / 2 for name in old})


def test_an_average_made_before_the_first_fit_by_the_manuals_recipe():
    model = nn.Sequential(CoreDPP(4, 16))
    average = swa_utils.AveragedModel(model)
    model(FIRST)
    average.module[0].load_state_dict(model[0].state_dict())
    average.update_parameters(model)
    assert_one_of(average.module[0], [model[0]])


def test_lightnings_weight_averaging(tmp_path):
    lightning = pytest.importorskip("lightning")

    class Learner(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = model_with()[:2]

        def training_step(self, batch):
            return self.model(FIRST).log_prob

        def validation_step(self, batch):
            assert_one_of(self.model[1], history)

        def on_train_epoch_start(self):
            assert_one_of(self.model[1], history[-1:])
            if self.current_epoch == 1:
                history.append(copy.deepcopy(rebuild(self.model[1])))

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    learner = Learner()
    history = [copy.deepcopy(learner.model[1])]
    averaging = lightning.pytorch.callbacks.WeightAveraging(avg_fn=swa_utils.get_ema_avg_fn())
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=3,
        callbacks=[averaging],
        logger=False,
        default_root_dir=tmp_path,
    )
    trainer.fit(learner, DataLoader(range(3)), DataLoader(range(1)))
    restored = Learner.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    for dpp in (learner.model[1], restored.model[1]):
        assert_one_of(dpp, history)


def test_the_buffers_hold_no_table_of_the_items_but_the_partition():
    dpp = CoreDPP(4, seed=0).fit(points(50_000, 2))
    assert sum(buffer.nbytes for buffer in dpp.buffers()) < 8 * 50_000 + 17 * 64**2


def set_by_attribute(model, name, value):
    path, _, own_name = name.rpartition(".")
    owner = model.get_submodule(path)
    assert getattr(owner, own_name).shape == value.shape
    if own_name in dict(owner.named_buffers()):
        setattr(owner, own_name, value.clone())


def set_in_place(model, name, value):
    operator.attrgetter(name)(model).data.copy_(value)


def set_by_accelerate(model, name, value):
    utils = pytest.importorskip("accelerate.utils")
    utils.set_module_tensor_to_device(model, name, "cpu", value.clone())


@pytest.mark.parametrize("set_one", [set_by_attribute, set_in_place, set_by_accelerate])
@pytest.mark.parametrize("order", [list, reversed])
def test_a_loader_may_set_the_buffers_one_at_a_time(set_one, order):
    saved = model_with(weighted=True)
    rebuild(saved[1])
    model = model_with(weighted=True)
    model[1].sample()
    for name, value in order(saved.state_dict().items()):
        set_one(model, name, value)
        assert "num_items=200" in repr(model)
    assert_one_of(model[1], [saved[1]])
    assert model[1].kernel.bandwidth == saved[1].kernel.bandwidth


@pytest.mark.parametrize("name", ["partition", "cores", "core_kernel", "format_version", "record"])
def test_an_assignment_that_spoils_the_fit_raises_at_the_next_use(name):
    dpp = model_with()[1]
    before = copy.deepcopy(dpp)
    setattr(dpp, name, getattr(dpp, name).clone())
    assert_one_of(dpp, [before])
    setattr(dpp, name, getattr(dpp, name) + 1)
    with pytest.raises(RuntimeError, match=f"assigned to {name}.*init=partition"):
        dpp.sample()
    assert_one_of(dpp, [before])


def test_parts_of_ones_own_are_given_as_the_error_says():
    dpp = model_with()[1]
    partition = torch.arange(200) % 16
    with pytest.raises(TypeError, match="init=partition"):
        dpp.partition = partition.tolist()
    with pytest.raises(AttributeError):
        dpp.core_gram = torch.eye(16)
    own = CoreDPP(4, init=partition, passes=0).fit(FIRST)
    assert torch.equal(own.partition, partition)


def test_a_subclass_may_use_the_names_of_tables():
    dpp = model_with()[1]
    assert len(dpp.members) == 200
    dpp.register_buffer("members", torch.ones(2))
    dpp.masses = nn.Parameter(torch.ones(3))
    dpp.add_module("starts", nn.Identity())
    assert (len(dpp.members), len(dpp.masses), type(dpp.starts)) == (2, 3, nn.Identity)
    assert torch.equal(dpp.sample(9, generator=rng()), model_with()[1].sample(9, generator=rng()))


def test_a_subclass_may_reassign_a_buffer_that_is_not_saved():
    dpp = CoreDPP(4)
    dpp.register_buffer("cache", torch.zeros(1), persistent=False)
    dpp.cache = torch.ones(1)
    assert dpp.cache == 1
    assert "cache" not in dpp.state_dict()


def assign_buffers(target, source):
    for name, value in source.named_buffers(recurse=False):
        setattr(target, name, value.clone())


def test_assigned_buffers_bring_their_own_k():
    dpp = CoreDPP(4)
    assign_buffers(dpp, CoreDPP(8, blocks=2).fit(FIRST))
    assert dpp.k == 8
    assert dpp.sample().shape == (8,)


def test_buffers_of_another_kind_of_kernel_are_refused():
    saved = CoreDPP(4, kernel="cosine").fit(FIRST)
    dpp = CoreDPP(4, kernel="linear")
    assign_buffers(dpp, saved)
    with pytest.raises(RuntimeError, match="another kind of kernel"):
        dpp.sample()
    assert not dpp.is_fitted
    dpp.load_state_dict(saved.state_dict())
    assert_one_of(dpp, [saved])
