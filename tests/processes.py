"""Run programs in processes of their own."""

import os
import subprocess
import sys
import time
from pathlib import Path

import torch.distributed as dist

ROOT = Path(__file__).parent.parent


def python(*arguments, cwd=ROOT, **environment):
    """The output of a Python process, which must succeed."""
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"MPLBACKEND": "Agg"} | environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-6000:]
    return result.stdout


def torchrun(ranks, *arguments, **options):
    """The same for several ranks, which meet on loopback at a free port."""
    launcher = [
        "-m",
        "torch.distributed.run",
        f"--nproc-per-node={ranks}",
        "--local-addr=127.0.0.1",
    ]
    meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    # The ranks work on the CPU. If Accelerate saw a GPU, it would ask for one for each of them.
    environment = {"GLOO_SOCKET_IFNAME": loopback, "CUDA_VISIBLE_DEVICES": ""}
    return python(*launcher, *meeting, *arguments, **environment, **options)


def leave_group():
    """`destroy_process_group`, once gloo's threads have had time to free their tensors.

    They need the GIL for that. Right after an exchange, torch 2.4 can hang as it joins them, and a
    newer torch can abort as Python exits.
    """
    time.sleep(1)
    dist.destroy_process_group()
