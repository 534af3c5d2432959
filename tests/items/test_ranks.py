import sys

import pytest
import torch
import torch.distributed as dist

from torch_coredpp import CoreDPP
from torch_coredpp.items import ranks
from torch_coredpp.items.ranks import _comm_device

from ..processes import leave_group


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
        leave_group()


def test_ranks_on_unlike_devices_meet_on_the_host_and_a_subgroup_makes_no_group(monkeypatch):
    monkeypatch.setattr(dist, "get_rank", lambda group: 0)
    monkeypatch.setattr(dist, "get_world_size", lambda group=None: 2 if group else 3)
    monkeypatch.setattr(dist, "get_backend_config", lambda group: group)
    monkeypatch.setattr(ranks, "chunk_elements", lambda device: 1 << 24)
    assert ranks.host_group("cuda:nccl") == "cuda:nccl"
    for other, expected in (("cuda", "cuda"), ("cpu", "cpu")):
        own = ranks.Ranks("cpu:gloo,cuda:nccl", torch.device("cuda"))
        own.all_gather_object = lambda shard, other=other: [shard, (0, other, 1 << 20)]
        own.lay_out(5)
        assert (own._comm_device.type, own._common_device.type) == (expected, "cpu")
        assert own.chunk_elements == 1 << 20
