"""A plan is made on the kind of device that was trained on, wherever its state was loaded."""

import torch

from torch_coredpp import AdaptiveBatchSampler

from ...integration.test_devices import SIMULATED
from ...oracles import points
from ...processes import python

RESUME_ON_THE_HOST = """
import torch
from tests.scripts import simulated_device
from torch_coredpp import AdaptiveBatchSampler
from torch_coredpp.sampler.adaptive import sampler

make_plan = sampler.make_plan

def make_plan_and_tell(seen, *others):
    print(seen.features.device.type == simulated_device.DEVICE.type)
    return make_plan(seen, *others)

sampler.make_plan = make_plan_and_tell
with simulated_device.simulation():
    saved = AdaptiveBatchSampler(40, 4)
    saved.observe(range(40), torch.randn(40, 8).to(simulated_device.DEVICE))
    resumed = AdaptiveBatchSampler(40, 4)
    resumed.load_state_dict({name: entry.cpu() for name, entry in saved.state_dict().items()})
    print(list(resumed) == list(saved))
"""


@SIMULATED
def test_a_state_that_was_loaded_on_the_host_is_planned_on_the_device():
    assert python("-c", RESUME_ON_THE_HOST).split() == ["True"] * 3


def test_a_state_from_a_device_that_this_machine_lacks_is_planned_on_the_host():
    saved = AdaptiveBatchSampler(40, 4)
    saved.observe(range(40), points(40, 8))
    absent = {"device_type": torch.tensor(list(b"xla"), dtype=torch.uint8)}
    resumed = AdaptiveBatchSampler(40, 4)
    resumed.load_state_dict(saved.state_dict() | absent)
    assert list(resumed) == list(saved)
