"""Each scenario runs on `--device`, and on a simulated second device."""

import pytest
import torch
from torch.utils import backend_registration

from torch_coredpp import (
    CoreDPP,
)

from ..oracles import points
from ..probes import synchronisations
from ..processes import python
from .scenarios import ONLY_ON_CUDA, SCENARIOS, WITH_MORE_THAN_TENSORS, WITHOUT_FLOAT64


@pytest.mark.parametrize("scenario", SCENARIOS + ONLY_ON_CUDA + WITH_MORE_THAN_TENSORS)
def test_on_the_real_device(scenario, pytestconfig):
    device = pytestconfig.getoption("--device")
    if device is None and not torch.cuda.is_available():
        pytest.skip("there is no GPU, and no --device was given")
    scenario(torch.device(device or "cuda"))


SIMULATED = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a backend from Python",
)


@SIMULATED
def test_launches_waits_and_memory_stay_within_their_bounds():
    assert len(python("-m", "tests.scripts.device_costs").split()) == 16


@SIMULATED
def test_no_operation_mixes_devices_or_is_refused_in_deterministic_mode():
    passed = python("-m", "tests.scripts.simulated_device").split()
    scenarios = SCENARIOS + WITH_MORE_THAN_TENSORS + WITHOUT_FLOAT64
    assert passed == [scenario.__name__ for scenario in scenarios]


def test_the_count_sees_every_kind_of_synchronisation():
    x = torch.ones(1)
    with torch.inference_mode():
        assert synchronisations(lambda: (x.item(), bool(x), x.tolist(), x[x > 0], x.nonzero())) == 5


@pytest.mark.parametrize(("refine", "most"), [(0, 3), (2, 7)])
@pytest.mark.parametrize("k", [2, 16, 128])
def test_a_draws_synchronisations_do_not_grow_with_k(k, refine, most):
    rows = points(1000, 20)
    dpp = CoreDPP(k, seed=0).fit(rows)
    assert 1 <= synchronisations(lambda: dpp.sample(20, refine=refine, embeddings=rows)) <= most
