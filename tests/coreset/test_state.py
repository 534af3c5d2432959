import copy
import json
from functools import partial
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn

from torch_coredpp import CoreDPP
from torch_coredpp.coreset.state import decode, encode
from torch_coredpp.kernels import RBF, Cosine

from ..oracles import points, rng

FIXTURES = Path(__file__).parent.parent / "fixtures"


def draws(dpp):
    return dpp.sample(30, generator=rng())


def through_torch(state, folder):
    torch.save(state, folder / "state.pt")
    return torch.load(folder / "state.pt", weights_only=True)


def through_safetensors(state, folder):
    save_file(state, folder / "state.safetensors")
    return load_file(folder / "state.safetensors")


@pytest.mark.parametrize("carry", [through_torch, through_safetensors])
@pytest.mark.parametrize("kernel", ["rbf", "cosine", "linear"])
@pytest.mark.parametrize("refitted", [False, True])
def test_a_nested_state_loads_into_any_module(rows, tmp_path, carry, kernel, refitted):
    saved = CoreDPP(4, 16, kernel=kernel, seed=0).fit(rows, quality=torch.rand(200))
    target = CoreDPP(2, 3).fit(points(30, 2)) if refitted else CoreDPP(4)
    source, parent = (nn.Sequential(nn.Linear(2, 2), nn.Sequential(dpp)) for dpp in (saved, target))
    parent.load_state_dict(carry(source.state_dict(), tmp_path))
    assert torch.equal(draws(target), draws(saved))
    torch.testing.assert_close(target.inclusion_probs(rows), saved.inclusion_probs())
    assert target.rebuild(rows).num_cores == 16


def test_an_unfitted_state_empties_a_module(dpp):
    dpp.load_state_dict(CoreDPP(2).state_dict())
    assert not dpp.is_fitted


def test_a_learnt_bandwidth_is_saved_and_stays_a_parameter(rows):
    saved, target = (CoreDPP(3, kernel=RBF(learnable=True)) for _ in range(2))
    saved.fit(rows).kernel.log_factor.data.fill_(0.5)
    (parameter,) = target.parameters()
    target.load_state_dict(saved.state_dict())
    assert parameter.item() == 0.5
    assert target.kernel.bandwidth == saved.kernel.bandwidth


@pytest.mark.parametrize("cast", [nn.Module.half, nn.Module.bfloat16, nn.Module.float])
def test_a_parents_cast_changes_nothing(dpp, rows, cast):
    before, probs = draws(dpp), dpp.inclusion_probs(rows)
    parent = cast(nn.Sequential(dpp, nn.Linear(2, 2).double()))
    assert parent[1].weight.dtype != torch.float64
    assert torch.equal(draws(dpp), before)
    assert torch.equal(dpp.inclusion_probs(rows), probs)


def swap_two(state):
    state["partition"] = state["partition"].roll(1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda state: state.update(format_version=torch.tensor(4)), "newer.*Upgrade"),
        (lambda state: state.pop("cores"), "missing"),
        (lambda state: state.update(extra=torch.ones(1)), "unknown entries"),
        (lambda state: state.update(record=state["record"].bfloat16()), "damaged"),
        (lambda state: state.update(record=state["record"][:-1]), "does not suit"),
        (lambda state: state["record"][2:3].add_(1), "checksum"),
        (lambda state: state["record"][-1:].bitwise_xor_(1), "checksum"),
        (lambda state: state["core_kernel"].fill_(torch.nan), "core_kernel"),
        (lambda state: state.pop("format_version"), "format_version"),
        (swap_two, "checksum"),
        (lambda state: state.pop("kernel.base"), "its kernel has"),
        (lambda state: state["kernel.base"].fill_(torch.nan), "bandwidth"),
    ],
)
@pytest.mark.parametrize("strict", [True, False])
def test_a_damaged_or_newer_state_is_refused(dpp, damage, message, strict):
    state = CoreDPP(3, 8).fit(points(50, 2)).state_dict()
    damage(state)
    before = {name: value.clone() for name, value in dpp.state_dict().items()}
    with pytest.raises(RuntimeError, match=message):
        dpp.load_state_dict(state, strict=strict)
    torch.testing.assert_close(dict(dpp.state_dict()), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda state: state.update(core_gram=state["core_gram"].half()), "was cast"),
        (lambda state: state.update(k=torch.tensor(2)), "checksum"),
        (swap_two, "checksum"),
    ],
)
def test_damage_to_version_1_is_refused(damage, message):
    state = load_file(FIXTURES / "state_v1.safetensors")
    damage(state)
    with pytest.raises(RuntimeError, match=message):
        CoreDPP(1).load_state_dict(state)


def test_contents_spoilt_before_their_checksum_are_refused(dpp):
    contents = decode(dpp.state_dict())
    contents.partition[0] = 99
    with pytest.raises(RuntimeError, match="do not agree"):
        dpp.load_state_dict(dpp.state_dict() | encode(contents, dpp.core_kernel))


def test_parameters_alone_load_when_not_strict(rows):
    dpp = CoreDPP(4, kernel=RBF(learnable=True)).fit(rows)
    before, result = draws(dpp), dpp.load_state_dict({"kernel.log_factor": torch.ones(1)}, False)
    assert {"partition", "kernel.base"} < set(result.missing_keys)
    assert dpp.kernel.log_factor == 1
    assert torch.equal(draws(dpp), before)


def test_hooks_may_edit_a_state_before_it_is_checked(dpp):
    def rename(state, prefix, *_):
        state[prefix + "cores"] = state.pop(prefix + "centres")

    state, target, calls = dpp.state_dict(), CoreDPP(1), []
    state["centres"] = state.pop("cores")
    target._register_load_state_dict_pre_hook(rename)
    target.register_load_state_dict_post_hook(lambda module, _: calls.append(module.num_items))
    target.load_state_dict(state)
    assert calls == [200]


def test_a_kernel_assigned_after_the_fit_is_the_one_saved(dpp):
    dpp.kernel, target = Cosine(), CoreDPP(1)
    target.load_state_dict(dpp.state_dict())
    assert isinstance(target.kernel, Cosine)


def under_meta(make):
    with torch.device("meta"):
        return make()


def without_weights(make):
    with pytest.importorskip("accelerate").init_empty_weights(include_buffers=True):
        return make()


@pytest.mark.parametrize("route", [under_meta, without_weights, lambda make: make().to("meta")])
@pytest.mark.parametrize("finish", ["to_empty", "assign", "fit"])
@pytest.mark.parametrize("kernel", [partial(RBF, 2.0, learnable=True), RBF, Cosine])
def test_every_route_through_the_meta_device(rows, route, finish, kernel):
    def make():
        return nn.Sequential(CoreDPP(4, 16, kernel=kernel(), seed=0), nn.Linear(2, 2))

    saved, model = make(), route(make)
    saved[0].fit(rows)
    assert "not fitted" in repr(copy.deepcopy(model))
    assert all(tensor.is_meta for tensor in model.state_dict().values())
    with pytest.raises(RuntimeError, match="to_empty"):
        model[0].fit(rows)
    if finish != "assign":
        model.to_empty(device="cpu")
    if finish == "fit":
        model[0].fit(rows)
    else:
        model.load_state_dict(saved.state_dict(), assign=finish == "assign")
    assert torch.equal(draws(model[0]), draws(saved[0]))
    torch.testing.assert_close(model[0].inclusion_probs(rows), saved[0].inclusion_probs(rows))


def test_skip_init_and_shared_memory(rows):
    dpp = nn.utils.skip_init(CoreDPP, 4, seed=0).fit(rows).share_memory()
    assert torch.equal(draws(dpp), draws(CoreDPP(4, seed=0).fit(rows)))
    assert all(buffer.is_shared() for buffer in dpp.buffers())


@pytest.mark.parametrize("fitted", [(False,), (True, True), (False, True, False)])
def test_accelerate_saves_any_number_of_modules(rows, tmp_path, fitted):
    accelerate = pytest.importorskip("accelerate")
    saved = nn.Sequential(*(CoreDPP(4).fit(rows) if fit else CoreDPP(4) for fit in fitted))
    target = nn.Sequential(*(CoreDPP(2) if fit else CoreDPP(2).fit(rows) for fit in fitted))
    for model, action in ((saved, "save_state"), (target, "load_state")):
        accelerator = accelerate.Accelerator(cpu=True)
        accelerator.prepare(model)
        getattr(accelerator, action)(str(tmp_path))
    torch.testing.assert_close(target.state_dict(), saved.state_dict(), rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("fitted", [False, True])
def test_distributed_checkpoints_load_by_the_manuals_recipe(dpp, rows, tmp_path, fitted):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict

    dcp.save(get_model_state_dict(nn.Sequential(dpp)), checkpoint_id=tmp_path)
    target = nn.Sequential(CoreDPP(4, 16).fit(rows.flip(0)) if fitted else CoreDPP(4))
    state = get_model_state_dict(target)
    for name, saved in dcp.FileSystemReader(tmp_path).read_metadata().state_dict_metadata.items():
        if state[name].shape != saved.size:
            state[name] = state[name].new_empty(saved.size)
    dcp.load(state, checkpoint_id=tmp_path)
    set_model_state_dict(target, state)
    assert torch.equal(draws(target[0]), draws(dpp))


def test_a_custom_kernel_must_be_supplied_again(rows):
    state = CoreDPP(2, kernel=lambda a, b: a @ b.T).fit(rows).state_dict()
    with pytest.raises(RuntimeError, match="kernel that it was saved with"):
        CoreDPP(2).load_state_dict(state)


def test_a_checkpoint_from_before_the_module_was_added(dpp):
    assert "0.partition" in nn.Sequential(dpp).load_state_dict({}, strict=False).missing_keys
    assert dpp.is_fitted


def test_format_version_1_loads_whole():
    state = load_file(FIXTURES / "state_v1.safetensors")
    expected = json.loads((FIXTURES / "state_v1.json").read_text())
    dpp = CoreDPP(1)
    dpp.load_state_dict(state)
    assert (dpp.k, dpp.num_items, dpp.num_cores) == (3, 20, 6)
    assert dpp.kernel.bandwidth == pytest.approx(expected["bandwidth"])
    assert dpp.inclusion_probs().tolist() == pytest.approx(expected["inclusion_probs"])


def test_a_state_is_contiguous_whatever_the_kernel_returns(rows):
    dpp = CoreDPP(4, seed=0, kernel=lambda a, b: ((1 + b @ a.T) ** 2).T).fit(rows)
    assert all(tensor.is_contiguous() for tensor in dpp.state_dict().values())
