"""Pickles and copies hold no private name, and keep what users have added."""

import copy
import io
import pickle
import pickletools
import pkgutil

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset

import torch_coredpp as package
from torch_coredpp import AdaptiveBatchSampler, CoreDPP, CoreDPPBatchSampler, saving

from .fixtures import objects, objects_41aeaad, objects_by_key, subclasses
from .fixtures.make import QUALITY, ROWS
from .oracles import rng


def through_a_file(thing, zipped=True, **options):
    file = io.BytesIO()
    torch.save(thing, file, _use_new_zipfile_serialization=zipped)
    file.seek(0)
    return torch.load(file, weights_only=False, **options)


def through_the_old_format(thing):
    return through_a_file(thing, zipped=False)


def through_pickle(thing):
    return pickle.loads(pickle.dumps(thing))


COPIERS = pytest.mark.parametrize(
    "copier", [through_pickle, through_a_file, through_the_old_format, copy.deepcopy]
)


def private_names(thing):
    """The private names that a pickle spells out, other than torch's, NumPy's and SciPy's own."""
    theirs = {*vars(nn.Module()), *vars(DataLoader([0])), "_shape", "_has_canonical_format"}
    theirs |= {"_batch_shape", "_event_shape", "_validate_args", "_has_sorted_indices"}
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(thing, 2))}
    return {
        word for word in words if isinstance(word, str) and word[:1] == "_" and " " not in word
    } - theirs


def test_no_pickle_names_a_private_attribute(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    things = objects.distributions() | objects.samplers() | objects.others()
    things |= objects_41aeaad.more_objects() | objects_by_key.newer_objects()
    things["Shards"] = package.Shards(tmp_path)
    things["trained"] = objects_41aeaad.trained_adaptive_sampler()[0]
    for thing in things.values():
        objects.answers(thing)
    found = {name: private_names(thing) for name, thing in things.items()}
    assert {name: words for name, words in found.items() if words} == {}
    with_records = {kind for kind in saving.CLASSES.values() if hasattr(kind, "_read_record")}
    tried = {type(thing) for thing in things.values()}
    assert with_records <= tried | {type(objects.fitted().settings)}
    things["rbf"]._mine = 1
    assert private_names(things["rbf"]) == {"_mine"}


@COPIERS
def test_a_copy_of_any_distribution_makes_the_same_draws(copier):
    for name, thing in (objects.distributions() | {"blocks": objects.fitted(blocks=2)}).items():
        twin = copier(thing)
        for shape in ((), 4):
            expected = thing.sample(shape, generator=rng())
            assert torch.equal(twin.sample(shape, generator=rng()), expected), name


class OwnModule(CoreDPP):
    def __init__(self, name):
        super().__init__(3, 6, seed=0)
        self._name = name
        self.head = nn.Linear(5, 2)
        self.register_buffer("calls", torch.zeros(()))


def count_call(module, inputs, output):
    module.calls += 1


@COPIERS
def test_a_subclass_keeps_its_attributes_layers_buffers_and_hooks(copier):
    dpp = OwnModule("mine").fit(ROWS).eval()
    dpp.register_forward_hook(count_call)
    dpp.note = [1]
    twin = copier(dpp)
    assert (type(twin), twin._name, twin.note, twin.training) == (OwnModule, "mine", [1], False)
    assert list(twin.state_dict()) == list(dpp.state_dict())
    torch.testing.assert_close(twin.state_dict(), dpp.state_dict())
    twin(ROWS)
    assert (twin.calls, dpp.calls) == (1, 0)


class WithOwnState(AdaptiveBatchSampler):
    """Written as the manual of pickle shows, with no call of the base class's methods."""

    def __getstate__(self):
        return self.__dict__ | {"log": None}

    def __setstate__(self, state):
        self.__dict__.update(state, was_loaded=True)


@COPIERS
def test_a_subclass_may_have_its_own_getstate_and_setstate(copier):
    sampler = WithOwnState(24, 3, labels=QUALITY)
    sampler.log = lambda: None
    sampler.observe(range(24), ROWS, ROWS[:, 0].abs())
    twin = copier(sampler)
    assert (twin.log, twin.was_loaded) == (None, True)
    assert list(twin) == list(sampler)
    assert private_names(sampler) == set()


class Model(nn.Module):
    """Its parts all refer to each other."""

    def __init__(self):
        super().__init__()
        self.scale = 4.0
        self.dpp = CoreDPP(3, 6, kernel=self.similarity, seed=0).fit(ROWS)
        self.sampler = CoreDPPBatchSampler(self.dpp, refine=1, embeddings=ROWS)
        self.counter = self.sampler.sampler
        self.dpp.batches = self.sampler

    def similarity(self, a, b):
        return (-torch.cdist(a, b, p=1) / self.scale).exp()


@COPIERS
@pytest.mark.parametrize("root", ["dpp", "sampler", "counter"])
def test_shared_references_and_cycles_survive_from_any_root(copier, root):
    model = Model()
    part, twin = copier((getattr(model, root), model))
    assert part is getattr(twin, root)
    assert twin.sampler.dpp is twin.dpp is not model.dpp
    assert twin.dpp.batches is twin.sampler
    assert twin.dpp.kernel.__self__ is twin
    assert twin.sampler.sampler is twin.counter
    assert list(twin.sampler) == list(model.sampler)


@COPIERS
@pytest.mark.filterwarnings("ignore:The loader has taken")
def test_an_adaptive_sampler_in_mid_epoch_goes_on_as_the_original_does(copier):
    sampler, batches = objects_41aeaad.trained_adaptive_sampler()
    # One batch is observed in part, and the loader is another ahead.
    sampler.observe(next(batches)[:2], ROWS[:2], ROWS[:2, 0].abs())
    next(batches)
    twin = copier(sampler)
    assert twin.state_dict()["position"] == 3
    for _ in range(2):
        torch.testing.assert_close(twin.state_dict(), sampler.state_dict(), rtol=0, atol=0)
        assert list(twin) == list(sampler)


@COPIERS
def test_a_frameworks_repeat_of_an_unfinished_epoch_is_still_told_apart(copier):
    sampler = CoreDPPBatchSampler(objects.fitted(), lengths=QUALITY)
    sampler.set_epoch(5)
    sampler.sampler.set_epoch(0)
    first = next(iter(sampler))
    twin = copier(sampler)
    for each in (sampler, twin):
        each.sampler.set_epoch(0)
        assert each.epoch == 5
    again = list(twin)
    assert again == list(sampler)
    assert again[0] != first


def test_map_location_moves_the_device_too():
    dpp, free = through_a_file((objects.fitted(), package.DPP(ROWS @ ROWS.T)), map_location="meta")
    assert dpp.device.type == free.device.type == free.inclusion_probs().device.type == "meta"
    with pytest.raises(ValueError, match="other than 'meta'"):
        through_a_file(package.KDPP(ROWS @ ROWS.T, 2), map_location="meta")


def test_a_module_on_the_meta_device_keeps_its_coreset():
    dpp = objects.fitted()
    twin = through_pickle(copy.deepcopy(dpp).to("meta")).to_empty(device="cpu")
    assert torch.equal(twin.sample(5, generator=rng()), dpp.sample(5, generator=rng()))


def test_a_module_and_its_sampler_load_from_the_format_that_reads_values_last():
    model = Model()
    assert list(through_a_file(model, zipped=False).sampler) == list(model.sampler)


def test_a_compiled_module_can_be_pickled():
    dpp = objects.fitted()
    dpp._compiled_call_impl = lambda *inputs: None
    assert through_pickle(dpp)(ROWS).indices.shape == (3,)


class Draws(Dataset):
    def __init__(self):
        self.model = Model()
        self.adaptive = objects_41aeaad.trained_adaptive_sampler()[0]

    def __len__(self):
        return 1

    def __getitem__(self, index):
        return list(self.model.sampler), list(self.adaptive)


def test_a_spawned_worker_gets_working_samplers():
    draws = Draws()
    loader = DataLoader(draws, None, num_workers=1, multiprocessing_context="spawn")
    assert list(loader) == [list(draws[0])]


@COPIERS
@pytest.mark.parametrize("name", subclasses.SUBCLASSES)
def test_a_subclass_may_save_itself_in_any_usual_way(copier, name):
    thing = subclasses.instance_of(subclasses.SUBCLASSES[name])
    twin = copier(thing)
    torch.testing.assert_close(subclasses.answers(twin), subclasses.answers(thing))


class UsesItselfWhileLoading(CoreDPPBatchSampler):
    def __setstate__(self, state):
        self.__dict__ = state
        self.set_epoch(self.epoch + 1)


class BuiltAgain(AdaptiveBatchSampler):
    def __getstate__(self):
        return {"num_items": self.num_items, "batch_size": self.batch_size}

    def __setstate__(self, state):
        self.__init__(**state)


@COPIERS
def test_an_own_setstate_gets_what_its_getstate_gave(copier):
    assert copier(UsesItselfWhileLoading(objects.fitted())).epoch == 1
    assert len(list(copier(BuiltAgain(24, 3)))) == 8


@pytest.mark.skipif(torch.__version__ < "2.6", reason="torch lists unsafe globals from 2.6 on")
def test_a_whole_module_loads_with_weights_only_by_torchs_recipe(tmp_path):
    dpp = objects.fitted()
    path = tmp_path / "module.pt"
    torch.save(dpp, path)
    names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    listed = [pkgutil.resolve_name(name) for name in names]
    with torch.serialization.safe_globals([*listed, CoreDPP, package.kernels.RBF]):
        twin = torch.load(path, weights_only=True)
    assert twin.settings == dpp.settings
    assert torch.equal(twin.sample(5, generator=rng()), dpp.sample(5, generator=rng()))
