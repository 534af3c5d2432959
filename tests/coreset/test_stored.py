import json
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn

from torch_coredpp import CoreDPP
from torch_coredpp.kernels import RBF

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
        (lambda state: state.update(format_version=torch.tensor(2)), "newer.*Upgrade"),
        (lambda state: state.pop("cores"), "missing"),
        (lambda state: state.update(extra=torch.ones(1)), "unknown entries"),
        (lambda state: state.update(core_gram=state["core_gram"].half()), "was cast"),
        (lambda state: state.update(k=torch.tensor(2)), "checksum"),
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


def test_buffers_spoilt_before_saving_are_refused(dpp):
    dpp.partition[0] = 99
    with pytest.raises(RuntimeError, match="do not agree"):
        CoreDPP(4).load_state_dict(dpp.state_dict())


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
