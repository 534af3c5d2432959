"""The check of a GPU must fail on broken code, go on after a failure, and need nothing more."""

import re
import subprocess
import sys
import sysconfig
import time
import venv
from importlib import metadata
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from packaging.requirements import Requirement
from scipy import stats

from benchmarks.device import gpu, jobs
from benchmarks.device.worker import Lost, in_worker
from torch_coredpp.items.ranks import Ranks
from torch_coredpp.kdpp import exchange, sampling

from ..oracles import p_value
from ..processes import ROOT
from ..scripts import fragile_steps
from . import scenarios

CPU = torch.device("cpu")
SWAP_IN_TURN = exchange._swap_in_turn
RAND = torch.rand


def uniform_draw(rows, probs, k, generator):
    return torch.randperm(rows.shape[1])[:k].tolist(), True


def uniform_draws(rows, chosen, generator):
    count, k = chosen.shape
    return torch.rand(count, rows.shape[1]).topk(k).indices, torch.ones(count, dtype=torch.bool)


def uniform_parts(basis, count, generator):
    return torch.rand(1, count, 9).topk(basis.k).indices


def accepting_too_often(subsets, proposals, tableau, needed):
    return SWAP_IN_TURN(subsets, proposals, tableau, needed / 2)


def ignoring_the_generator(*shape, generator=None, **options):
    return RAND(*shape, **options)


def losing_what_is_sent(ranks, values):
    return lambda: torch.zeros_like(values)


@pytest.mark.parametrize(
    ("scenario", "owner", "name", "fault"),
    [
        (scenarios.single_draws_follow_their_law, sampling, "by_items", uniform_draw),
        (scenarios.bulk_draws_follow_their_law, sampling, "chain_rule", uniform_draws),
        (scenarios.bulk_draws_follow_their_law, sampling, "pooled_rejection", uniform_draws),
        (scenarios.blocked_draws_follow_their_law, sampling.BlockEigenbasis, "draw", uniform_parts),
        (
            scenarios.refined_draws_reach_the_true_law,
            exchange,
            "_swap_in_turn",
            accepting_too_often,
        ),
        (scenarios.a_seed_repeats_its_results, torch, "rand", ignoring_the_generator),
        (scenarios.one_rank_agrees_with_no_group, Ranks, "start_gathering", losing_what_is_sent),
    ],
)
def test_a_scenario_passes_until_the_code_is_broken(scenario, owner, name, fault):
    scenario(CPU)
    with mock.patch.object(owner, name, fault), pytest.raises(AssertionError):
        scenario(CPU)


def test_the_p_value_is_that_of_scipy():
    counts = [30, 15, 55]
    draws = torch.arange(3).repeat_interleave(torch.tensor(counts)).unsqueeze(1)
    law = {(0,): 0.2, (1,): 0.3, (2,): 0.5}
    assert np.isclose(p_value(draws, law), stats.chisquare(counts, [20, 30, 50]).pvalue)


@pytest.fixture(scope="module")
def recorded():
    """Every job, giving at once a result that it really gave."""
    torch.manual_seed(0)
    found = {}
    for name, job in jobs.make_jobs(CPU, quick=True).items():
        job.prepare()
        result = jobs.items_of(job.run())
        found[name] = job._replace(run=result[: 30 if result.ndim > 1 else None].clone)
    return found


def compare(there, here):
    failed = []
    with mock.patch.object(gpu, "make_jobs", side_effect=[there, here]):
        rows = list(gpu.comparisons(CPU, True, failed))
    assert [row[0] for row in rows] == list(there)
    return failed, rows


def at_random(job):
    return job._replace(run=lambda: jobs.random_like(job.run(), job.num_items))


def test_every_job_fails_on_random_picks_even_if_the_cpu_gives_them_too(recorded):
    random = {name: at_random(job) for name, job in recorded.items()}
    assert compare(recorded, recorded)[0] == []
    for here in (recorded, random):
        failed, rows = compare(random, here)
        assert failed == list(recorded)
        assert all(row[3].endswith("×") for row in rows), "a failed job is still timed"


def test_a_job_fails_if_half_of_its_batches_are_random_or_some_are_missing(recorded):
    job = recorded["1,000 draws of 64 at once"]
    for run in (
        lambda: torch.cat([job.run()[:15], at_random(job).run()[15:]]),
        lambda: job.run()[1:],
    ):
        assert compare({"draws": job._replace(run=run)}, {"draws": job})[0] == ["draws"]


def test_an_error_stops_no_other_check_or_job(recorded):
    def broken(*_):
        raise RuntimeError("out of\nmemory")

    failed = []
    some = [broken, scenarios.a_training_step_never_waits, scenarios.saving]
    outcomes = [outcome for _, outcome in gpu.checks(some, CPU, failed)]
    assert failed == ["broken"]
    assert re.search(r"test_gpu_check.py:\d+: RuntimeError: out of memory", outcomes[0])
    assert [outcome[:7] for outcome in outcomes[1:]] == ["skipped", "passed "]

    job = recorded["`deduplicate`, 50,000"]
    failed, rows = compare({"a": job._replace(run=broken), "b": job}, {"a": job, "b": job})
    assert failed == ["a"]
    assert rows[1][-1].startswith("agrees")


def test_a_timing_waits_for_the_device_that_did_the_work(recorded):
    job = recorded["`deduplicate`, 50,000"]
    second = torch.device("cuda", 1)
    waits_in_each_timing = []

    def counting_waits(run, *others, **_):
        run()
        waits_in_each_timing.append(wait_for.call_args_list[:])
        wait_for.reset_mock()
        return [1.0, 1.0] if others else 1.0

    with (
        mock.patch.multiple(gpu, race=counting_waits, seconds=counting_waits),
        mock.patch.object(gpu, "make_jobs", return_value={"job": job}),
        mock.patch.object(gpu, "_wait_for") as wait_for,
    ):
        list(gpu.comparisons(second, True, []))
        list(gpu.checks([lambda device: None], second, []))
    assert waits_in_each_timing == [[mock.call(second)]] * 2


def test_a_crash_or_a_hang_costs_only_its_own_step():
    steps = ["a", "crash", "b", "spoil", "c", "hang", "d"]
    results = list(in_worker(fragile_steps.work, steps, 4, time.monotonic() + 600))
    assert [step for step, result in zip(steps, results, strict=True) if type(result) is Lost] == [
        "crash",
        "hang",
    ]
    assert [results[1].was_stopped, results[5].was_stopped] == [False, True]
    assert results[0] != results[2] == results[3] != results[4] != results[6]
    late = list(in_worker(fragile_steps.work, ["a"], 4, time.monotonic()))
    assert late == [Lost("no time was left to run it")]


def test_failed_checks_leave_the_timings_in_the_report_and_fail_the_run(tmp_path):
    def answers(work, steps, *limits):
        if isinstance(steps[0], str):
            return [[name, "1 s", "2 s", "2.0×", "agrees"] for name in steps]
        return [Lost("its process died")] * len(steps)

    with mock.patch.object(gpu, "in_worker", answers), pytest.raises(SystemExit, match="paste"):
        gpu.main(["--device", "cpu", "--output", str(tmp_path / "report.md")])
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "| one_rank_agrees_with_no_group | **FAILED**: its process died |" in report
    assert "| A fit, 60,000 × 128 | 1 s | 2 s | 2.0× | agrees |" in report


def test_a_slow_compile_is_no_failure_but_a_crash_or_another_slow_step_is(tmp_path):
    compiling = scenarios.compiled_layers_keep_their_precision_under_tf32.__name__
    stopped = Lost("it was stopped after 98 s", was_stopped=True)
    report = gpu.Report(tmp_path / "report.md")
    report.table("Correctness", ["Scenario", "Result"], [compiling], [stopped])
    assert report.failed == []
    assert "skipped: it was stopped" in report.path.read_text(encoding="utf-8")
    names = [compiling, "saving"]
    report.table("Correctness", ["Scenario", "Result"], names, [Lost("its process died"), stopped])
    assert report.failed == names


def installed_with(name, extras=("",)):
    """The package of that name, and all that it requires."""
    package = metadata.distribution(name)
    yield package
    for needed in map(Requirement, package.requires or ()):
        if needed.marker is None or any(needed.marker.evaluate({"extra": e}) for e in extras):
            yield from installed_with(needed.name, ("", *needed.extras))


NO_NETWORK = """
import sys

def refuse(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname"):
        raise OSError("there is no network")

sys.addaudithook(refuse)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it needs symbolic links")
def test_it_runs_offline_with_only_torch_numpy_and_tqdm(tmp_path):
    venv.create(tmp_path, symlinks=True)
    site = Path(sysconfig.get_path("purelib", vars={"base": str(tmp_path)}))
    packages = {p.name: p for name in ("torch", "numpy", "tqdm") for p in installed_with(name)}
    for package in packages.values():
        lines = package.read_text("RECORD").splitlines()
        for top in {re.split("[/,]", line)[0] for line in lines} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(package.locate_file(top))
    (site / "no_network.py").write_text(NO_NETWORK)
    (site / "no_network.pth").write_text("import no_network")

    def python(*arguments):
        command = [tmp_path / "bin" / "python", "-E", *arguments]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)

    for module in ("scipy", "pytest", "psutil", "sklearn"):
        assert "ModuleNotFoundError" in python("-c", f"import {module}").stderr
    assert "no network" in python("-c", "import socket; socket.getaddrinfo('127.0.0.1', 0)").stderr
    output = tmp_path / "report.md"
    result = python("-m", "benchmarks.device.gpu", "--quick", "--device=cpu", "--output", output)
    assert result.returncode == 0, result.stdout + result.stderr
    report = output.read_text(encoding="utf-8")
    assert report.count("| passed in") == len(scenarios.WITHOUT_FLOAT64)
    assert report.count("| agrees") == len(jobs.make_jobs(CPU, quick=True))
