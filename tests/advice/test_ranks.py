"""The advice of calls with group=, which two processes follow together."""

import sys

import pytest
import torch
import torch.distributed as dist

from torch_coredpp import CoreDPP, select

from ..oracles import points
from ..processes import leave_group
from .table import advice, follow

ROWS = points(30, 4)


def own(first, second):
    return (first, second)[dist.get_rank()]


def picks(rows=None, k=3, **options):
    rows = own(*ROWS.chunk(2)) if rows is None else rows
    return select(rows, k, method="farthest", group=dist.group.WORLD, **options)


def fit(core_rule):
    return CoreDPP(3, core_rule=core_rule).fit(own(*ROWS.chunk(2)), group=dist.group.WORLD)


ADVICE = [
    advice(lambda: picks(k=own(3, 4)), "Make them alike on every rank", lambda: picks(k=4)),
    advice(
        lambda: picks(quality=own(torch.ones(15), None)),
        "Pass it on all ranks or on none",
        lambda: picks(quality=torch.ones(15)),
        picks,
    ),
    advice(
        lambda: picks(ROWS[:0]),
        "Pass at least k rows in all",
        lambda: picks(own(ROWS[:0], ROWS[:3])),
    ),
    advice(lambda: picks(own(ROWS, ROWS[:, :2])), "Pass embeddings of one", picks),
    advice(
        lambda: picks(ROWS @ ROWS.T, kernel="precomputed"),
        "Pass embeddings and another kernel",
        lambda: picks(kernel="linear"),
    ),
    advice(
        lambda: fit("match"),
        "Use another rule for a sharded fit",
        lambda: fit("medoid"),
        lambda: fit("volume"),
    ),
]


def follow_all(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    for row in ADVICE:
        follow(*row.values)
    leave_group()


@pytest.mark.skipif(sys.platform != "linux", reason="it forks, to spare the imports")
def test_the_advice_works(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.multiprocessing.start_processes(follow_all, (tmp_path,), 2, start_method="fork")
