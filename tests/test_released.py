"""What earlier releases saved still loads, and what they documented can still be called."""

import gzip
import importlib
import inspect
import io
import json
import pickle

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import torch_coredpp
from torch_coredpp import CoreDPP, evaluation, kernels, vision
from torch_coredpp.evaluation import baselines

from .fixtures import objects, objects_41aeaad, subclasses
from .fixtures.make import KERNELS, QUALITY, ROWS, data_for
from .oracles import distinct, rng
from .processes import ROOT, python

FOLDERS = [ROOT / "tests" / "fixtures" / name for name in ("v1", "v2", "v3", "41aeaad", "740d1b4")]
VERSIONS = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
WITH_SAMPLERS = pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)


def assert_as_saved(dpp, folder, name):
    expected = json.loads((folder / "expected.json").read_text())[name]
    np.testing.assert_allclose(dpp.log_prob(expected["subsets"]), expected["log_prob"], atol=1e-9)
    np.testing.assert_allclose(dpp.inclusion_probs(), expected["inclusion_probs"], atol=1e-9)
    assert dpp.log_prob(dpp.sample(50)).isfinite().all()
    return expected


@VERSIONS
@pytest.mark.parametrize("suffix", ["", "_quality"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_state_gives_the_same_probabilities(folder, kernel, suffix):
    dpp = CoreDPP(1)
    dpp.load_state_dict(load_file(folder / f"{kernel}{suffix}.safetensors"))
    expected = assert_as_saved(dpp, folder, kernel + suffix)
    np.testing.assert_allclose(dpp.inclusion_probs(data_for(kernel)), expected["inclusion_probs"])


@VERSIONS
@pytest.mark.parametrize("whole", [False, True])
def test_a_model_loads_whole(folder, whole):
    if whole:
        model = torch.load(folder / "model.pickle", weights_only=False)
        assert model[1].settings.core_rule == "volume"
        assert list(model[1]._buffers) == list(CoreDPP(1)._buffers)
        assert distinct(torch.tensor(list(model.sampler)))
    else:
        learnable = CoreDPP(1, kernel=kernels.RBF(learnable=True))
        model = nn.Sequential(nn.Linear(5, 5), learnable, CoreDPP(1).fit(ROWS))
        model.load_state_dict(torch.load(folder / "model.pt", weights_only=True))
    dpp = model[1]
    expected = assert_as_saved(dpp, folder, "model")
    assert dpp.kernel.bandwidth == pytest.approx(expected["bandwidth"])
    np.testing.assert_allclose(dpp.inclusion_probs(ROWS).detach(), expected["recomputed"], 1e-6)
    assert (model[2].is_fitted, model[2].k) == (False, 2)
    dpp(ROWS).log_prob.backward()
    assert dpp.kernel.log_factor.grad.any()
    again = CoreDPP(1, kernel=kernels.RBF(learnable=True))
    again.load_state_dict(dpp.rebuild(ROWS[:20]).state_dict())
    assert torch.equal(again.partition, dpp.partition)


@WITH_SAMPLERS
def test_an_adaptive_samplers_state_loads_whole(folder):
    sampler = torch_coredpp.AdaptiveBatchSampler(24, 3, labels=QUALITY)
    sampler.load_state_dict(load_file(folder / "adaptive.safetensors"))
    assert len(list(sampler)) == 7
    expected = json.loads((folder / "expected.json").read_text())["adaptive"]
    np.testing.assert_allclose(sampler.inclusion_probs(), expected["inclusion_probs"])
    torch.testing.assert_close(sampler.state_dict()["features"][:, :5], ROWS.float())


@WITH_SAMPLERS
def test_pickled_samplers_go_on_where_they_were(folder):
    saved = torch.load(folder / "samplers.pickle", weights_only=False)
    adaptive = saved["adaptive"]
    torch.testing.assert_close(adaptive.inclusion_probs(), saved["inclusion_probs"])
    assert adaptive.dpp.num_items == 24
    state = adaptive.state_dict()
    for name in ("features", "errors", "epoch", "position", "built_for", "feature_dim"):
        torch.testing.assert_close(state[name], saved["state"][name])
    # The same rows must be projected as they were.
    adaptive.observe(range(24), ROWS.repeat(1, 8))
    torch.testing.assert_close(adaptive.state_dict()["features"], saved["state"]["features"])
    for name, length in {"adaptive": 8, "fresh": 4, "cover": 7, "dpp": 5}.items():
        sampler = saved[name]
        assert sampler.epoch == 4
        for _ in range(2):
            assert [len(set(batch)) for batch in sampler][:-1] == [3] * (length - 1)
        assert sampler.epoch == 6


def test_the_samplers_take_every_documented_argument():
    shard = {"seed": 1, "rank": 1, "world_size": 2}
    sampler = torch_coredpp.AdaptiveBatchSampler(
        num_items=24, batch_size=3, labels=QUALITY, group=None, **shard
    )
    assert sampler.dpp is None
    sampler.observe(indices=range(24), features=ROWS, losses=QUALITY)
    sampler.set_epoch(epoch=2, start=1)
    sampler.load_state_dict(state=sampler.state_dict())
    assert (sampler.epoch, sampler.batch_size, len(list(sampler))) == (2, 3, 3)
    assert (sampler.dpp.sample().shape, sampler.inclusion_probs().shape) == ((3,), (24,))
    dataset = torch_coredpp.WithIndices(dataset=ROWS)
    loader = torch_coredpp.diverse_loader(
        dataset=dataset, embeddings=ROWS, batch_size=3, mode="cover", num_workers=0, **shard
    )
    assert (len(loader), loader.batch_sampler.dpp.k, dataset.dataset is ROWS) == (4, 3, True)


def test_the_true_distributions_take_every_documented_argument():
    dpp = CoreDPP(3, kernel=kernels.RBF(device="cpu"), device="cpu").fit(ROWS)
    assert len(dpp.ground(embeddings=ROWS)) == 24
    true = dpp.corrected(embeddings=ROWS, tolerance=0.1)
    assert isinstance(true, torch_coredpp.CorrectedDPP)
    subsets = true.sample(sample_shape=2, generator=rng())
    assert true.log_prob(subsets=subsets).shape == true.log_shortfall(subsets=subsets).shape == (2,)
    assert (true.total_variation.value, true.log_prob_error, true.acceptance) == (0, 0, 1)
    assert true.log_normalizer().shape == ()
    free = torch_coredpp.DPP(kernel_matrix=ROWS @ ROWS.T)
    assert free.log_prob(free.sample(sample_shape=2, generator=rng())).shape == (2,)
    assert (free.inclusion_probs().shape, free.log_normalizer().shape) == ((24,), ())
    assert issubclass(torch_coredpp.OutOfReachError, ValueError)
    assert issubclass(torch_coredpp.DominantColumnWarning, UserWarning)


def test_the_module_takes_every_documented_argument():
    kernel = kernels.RBF(bandwidth=1.5, learnable=False)
    dpp = CoreDPP(
        k=3,
        num_cores=6,
        kernel=kernel,
        init="random",
        core_rule="match",
        neighbors=3,
        passes=None,
        seed=1,
    )
    for build in (dpp.fit, dpp.rebuild):
        assert build(embeddings=ROWS, quality=QUALITY, progress=False, group=None) is dpp
    assert dpp.set_quality(quality=QUALITY) is dpp
    assert dpp.sample(sample_shape=(2,), refine=1, embeddings=ROWS, generator=rng()).shape == (2, 3)
    assert dpp.log_prob(subsets=dpp.cores[:3], embeddings=ROWS, quality=QUALITY) < 0
    assert dpp.inclusion_probs(embeddings=ROWS, quality=QUALITY).sum().item() == pytest.approx(3)
    assert dpp.importance_weights(indices=[0, 1]).shape == (2,)
    draw = dpp(embeddings=ROWS, quality=QUALITY, generator=rng())
    assert isinstance(draw, torch_coredpp.Draw)
    assert draw._fields == ("indices", "embeddings", "log_prob", "mask")
    assert (dpp.k, dpp.num_items, dpp.num_cores, dpp.is_fitted) == (3, 24, 6, True)
    assert dict(dpp.named_buffers()).keys() >= {"partition", "cores", "core_kernel"}
    assert torch.equal(dpp.quality, QUALITY)
    assert dpp.core_gram.shape == (6, 6)
    assert (kernel.bandwidth, kernel.learnable) == (1.5, False)
    sampler = torch_coredpp.CoreDPPBatchSampler(
        dpp=dpp, num_batches=2, seed=1, mode="dpp", rank=1, world_size=2, refine=1, embeddings=ROWS
    )
    sampler.set_epoch(epoch=3)
    assert (sampler.epoch, sampler.batch_size, sampler.embeddings is ROWS) == (3, 3, True)
    assert len(list(sampler)) == 2


def test_the_functions_take_every_documented_argument():
    options = {"diversity": 0.3, "mask": QUALITY > 1, "kernel": "rbf"}
    assert torch_coredpp.rerank(embeddings=ROWS, scores=QUALITY, k=3, **options).shape == (3,)
    for method in ("sample", "greedy", "representative"):
        options = {
            "method": method,
            "kernel": "cosine",
            "quality": QUALITY,
            "given": [0],
            "seed": 0,
            "progress": False,
        }
        assert torch_coredpp.select(embeddings=ROWS, k=3, **options).shape == (3,)
    kdpp = torch_coredpp.KDPP(kernel_matrix=kernels.Linear()(a=ROWS, b=ROWS), k=2)
    assert kdpp.log_prob(subsets=kdpp.sample(sample_shape=4, generator=rng())).shape == (4,)
    assert (kdpp.inclusion_probs().shape, kdpp.log_normalizer().shape) == ((24,), ())
    options = {"kernel": kernels.Cosine(), "ridge": 0.1, "reduction": "none"}
    assert torch_coredpp.diversity_loss(embeddings=ROWS.view(2, 12, 5), **options).shape == (2,)
    out = torch_coredpp.embed(
        model=nn.Identity(),
        dataset=ROWS,
        batch_size=7,
        device="cpu",
        progress=False,
        forward=lambda model, batch: model(batch),
        out=torch.empty_like(ROWS),
        num_workers=0,
    )
    assert torch.equal(out, ROWS)
    options = {"weights": None, "image_size": 32, "device": "cpu", "progress": False}
    features = vision.embed_images(dataset=torch.rand(2, 8, 8), backbone="resnet18", **options)
    assert features.shape == (2, 512)
    assert issubclass(torch_coredpp.LowRankWarning, UserWarning)
    assert issubclass(torch_coredpp.PeerError, RuntimeError)


def test_evaluation_takes_every_documented_argument():
    from matplotlib.figure import Figure

    dpp = CoreDPP(3, 6, seed=0).fit(ROWS)
    both, draws = {"dpp": dpp, "embeddings": ROWS}, {"draws": 20, "seed": 0}
    assert isinstance(evaluation.report(**both, **draws), evaluation.Report)
    assert isinstance(evaluation.paper_bounds(**both, **draws), evaluation.Bounds)
    assert evaluation.log_determinants(**both, subsets=[0, 1, 2]) < 0
    truth, shared = evaluation.exact_kdpp(**both), {"embeddings": ROWS, "k": 3, "seed": 0}
    for sampler in (
        baselines.KMeansDPP(**shared, num_cores=6, kernel="rbf"),
        baselines.NystromDPP(**shared, num_landmarks=6, kernel="rbf"),
        baselines.Uniform(num_items=24, k=3, device="cpu"),
    ):
        found = evaluation.total_variation(sampler=sampler, truth=truth, **draws)
        assert isinstance(found, evaluation.Estimate)
    chain = baselines.MCDPP(**shared, kernel="rbf", sweeps=2)
    assert distinct(chain.sample(sample_shape=2, generator=rng()))
    assert baselines.potential_scale_reduction(traces=ROWS) > 0
    ax = Figure().subplots()
    assert evaluation.plot_cores(dpp=dpp, data=ROWS, limit=3, ax=ax) is ax
    assert evaluation.plot_part(dpp=dpp, data=ROWS, part=0, limit=3, ax=ax) is ax
    assert evaluation.plot_images(images=ROWS.view(6, 4, 5), columns=2, ax=ax) is ax


def test_the_released_import_paths_resolve():
    from torch_coredpp.coreset.settings import Settings
    from torch_coredpp.kdpp import KDPP, diversity_loss
    from torch_coredpp.module import CoreDPP, Draw
    from torch_coredpp.sampler import CoreDPPBatchSampler
    from torch_coredpp.selection import select

    assert isinstance(CoreDPP(1).settings, Settings)
    for found in (KDPP, diversity_loss, CoreDPP, Draw, CoreDPPBatchSampler, select):
        assert getattr(torch_coredpp, found.__name__) is found


def pickles_in(folder, name="objects"):
    return pickle.loads(gzip.decompress((folder / f"{name}.pickle.gz").read_bytes()))


OBJECTS = pickles_in(FOLDERS[2])
OBJECTS |= {f"{name}, at 41aeaad": saved for name, saved in pickles_in(FOLDERS[3]).items()}
BY_KEY = ROOT / "tests" / "fixtures" / "dbe42aa"
OBJECTS |= {f"{name}, at dbe42aa": saved for name, saved in pickles_in(BY_KEY).items()}
OBJECTS |= {f"{name}, at 740d1b4": saved for name, saved in pickles_in(FOLDERS[4]).items()}
PUBLIC = ("", ".module", ".layer", ".saving", ".kernels", ".evaluation", ".evaluation.baselines")


def names_in(pickled):
    """The package's classes and functions that loading asks for."""
    found = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    Watcher(io.BytesIO(pickled)).load()
    return {(module, name) for module, name in found if module.startswith("torch_coredpp")}


@pytest.mark.parametrize("name", OBJECTS)
def test_every_released_pickle_loads_and_can_be_pickled_again(name):
    pickled, expected = OBJECTS[name]
    torch.testing.assert_close(objects.answers(pickle.loads(pickled)), expected)
    again = pickle.loads(pickle.dumps(pickle.loads(pickled)))
    torch.testing.assert_close(objects.answers(again), expected)


@pytest.mark.parametrize("folder", [*FOLDERS[3:], BY_KEY], ids=lambda folder: folder.name)
def test_released_shards_load(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", ROWS.float())
    saved = pickle.loads((folder / "shards.pickle").read_bytes())
    np.testing.assert_array_equal(saved["Shards"][:], ROWS.float())
    assert objects.answers(saved["sampler on Shards"]) == [3] * 8


@pytest.mark.parametrize("whole", [False, True])
def test_a_trained_adaptive_sampler_of_version_3_goes_on_as_it_would_have(whole):
    saved = pickle.loads((FOLDERS[3] / "trained.pickle").read_bytes())
    state = load_file(FOLDERS[3] / "trained.safetensors")
    assert (state["format_version"], state["leads"].any()) == (3, True)
    if whole:
        sampler = pickle.loads(saved["sampler"])
        sampler.set_epoch(3, start=2)
    else:
        sampler = objects_41aeaad.adaptive_sampler()
        sampler.load_state_dict(state)
    assert list(sampler) == saved["rest"]
    torch.testing.assert_close(sampler.inclusion_probs(), saved["probs"])
    next(iter(sampler))
    torch.testing.assert_close(sampler.inclusion_probs(), saved["next probs"])


def test_a_release_loads_from_the_format_that_reads_values_last():
    things, expected = torch.load(FOLDERS[3] / "old_format.pt", weights_only=False)
    found = things["KDPP"].inclusion_probs(), things["sampler"].inclusion_probs()
    torch.testing.assert_close(found, expected)
    assert things["KDPP"].sample(5).shape == (5, 2)


@pytest.mark.parametrize("folder", [BY_KEY, FOLDERS[4]], ids=lambda folder: folder.name)
@pytest.mark.parametrize("whole", [False, True])
def test_an_adaptive_sampler_saved_in_mid_epoch_goes_on_as_it_would_have(folder, whole):
    saved = pickle.loads((folder / "trained.pickle").read_bytes())
    if whole:
        sampler = pickle.loads(saved["sampler"])
    else:
        sampler = objects_41aeaad.adaptive_sampler()
        sampler.load_state_dict(saved["state"])
    torch.testing.assert_close(sampler.state_dict(), saved["state"], rtol=0, atol=0)
    sampler.set_epoch(3, start=2)
    assert list(sampler) == saved["rest"]
    next(iter(sampler))
    torch.testing.assert_close(sampler.inclusion_probs(), saved["next probs"])


def test_new_pickles_name_public_classes_alone(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    many = objects.MANY_ROWS.float().repeat(1, 4).cumsum(1).sin()
    things = objects.distributions() | objects.samplers() | objects.others()
    things["in float32"] = objects.used(objects.fitted(many).corrected(many, tolerance=0.1))
    things["on files"] = torch_coredpp.CoreDPPBatchSampler(
        objects.fitted(), refine=1, embeddings=tmp_path
    )
    things["stream"] = torch_coredpp.diverse_stream(ROWS, torch.stack, 3, keep=0.5)
    for thing in things.values():
        for module, name in names_in(pickled := pickle.dumps(thing)):
            assert module.removeprefix("torch_coredpp") in PUBLIC
            assert name in importlib.import_module(module).__all__
        torch.testing.assert_close(objects.answers(pickle.loads(pickled)), objects.answers(thing))


def test_an_old_path_resolves_in_a_process_that_has_imported_nothing(tmp_path):
    (tmp_path / "old").write_bytes(OBJECTS["KMeansDPP"][0])
    assert (
        python("-c", f"import pickle; print(pickle.load(open({str(tmp_path / 'old')!r}, 'rb')).k)")
        == "3\n"
    )


def test_every_public_class_shows_its_source():
    for module in (torch_coredpp, evaluation, baselines, kernels):
        for kind in filter(inspect.isclass, (getattr(module, name) for name in module.__all__)):
            assert f"class {kind.__name__}" in inspect.getsource(kind)


def test_a_pickle_from_a_newer_release_asks_for_an_upgrade():
    pickled = pickle.dumps(torch_coredpp.WithIndices([1]))
    with pytest.raises(ValueError, match="Upgrade torch_coredpp"):
        pickle.loads(pickled.replace(b"WithIndices", b"NotYetKnown"))


@pytest.mark.parametrize("folder", FOLDERS[3:], ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", subclasses.SUBCLASSES)
def test_released_pickles_of_users_subclasses_load_and_can_be_pickled_again(folder, name):
    pickled, expected = pickles_in(folder, "subclasses")[name]
    thing = pickle.loads(pickled)
    assert type(thing) is subclasses.SUBCLASSES[name]
    again = pickle.loads(pickle.dumps(thing))
    torch.testing.assert_close(subclasses.answers(thing), expected)
    torch.testing.assert_close(subclasses.answers(again), expected)


class OwnSampler(torch_coredpp.CoreDPPBatchSampler):
    drop_last = False


def test_a_users_subclass_is_pickled_as_itself():
    sampler = OwnSampler(objects.fitted(), mode="cover")
    again = pickle.loads(pickle.dumps(sampler))
    assert type(again) is OwnSampler
    assert list(again) == list(sampler)
