import sys

import pytest
import torch
import torch.distributed as dist

from torch_coredpp import CoreDPP
from torch_coredpp.support.ranks import _comm_device


@pytest.mark.parametrize(
    ("config", "device", "expected"),
    [
        ("cuda:nccl", "cuda:1", "cuda:1"),
        ("cuda:nccl", "cpu", "cuda"),
        ("cpu:gloo,cuda:nccl", "cuda:1", "cuda:1"),
        ("cpu:gloo,cuda:nccl", "cpu", "cpu"),
        ("cpu:gloo,cuda:gloo", "cuda:1", "cpu"),
    ],
)
def test_tensors_are_sent_from_a_device_that_the_backend_serves(config, device, expected):
    assert _comm_device(config, torch.device(device)) == torch.device(expected)


def test_a_group_with_no_named_backend_serves(monkeypatch, rows):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    dist.init_process_group(store=dist.HashStore(), rank=0, world_size=1)
    try:
        device = "cuda" if torch.cuda.is_available() else "cpu"
        assert CoreDPP(4).to(device).fit(rows, group=dist.group.WORLD).num_items == 200
    finally:
        dist.destroy_process_group()
