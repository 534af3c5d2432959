"""Gives the examples in docstrings their imports and a seed, and chooses the quick tests."""

import pytest
import torch

# `./run quick` runs the tests whose paths begin with one of these. They reach every layer of the
# package, and leave out most tests that start processes, train a model or sweep many inputs.
QUICK = (
    "torch_coredpp/",
    "tests/clusters/",
    "tests/coreset/test_buffers.py",
    "tests/coreset/test_fit.py",
    "tests/coreset/test_draws.py",
    "tests/coreset/test_drift.py",
    "tests/coreset/test_pool.py",
    "tests/coreset/test_search.py",
    "tests/coreset/test_shares.py",
    "tests/coreset/test_state.py",
    "tests/evaluation/",
    "tests/shards/test_shards.py",
    "tests/items/test_tables.py",
    "tests/kdpp/",
    "tests/sampler/test_batches.py",
    "tests/sampler/test_changing_data.py",
    "tests/sampler/test_cover.py",
    "tests/sampler/test_epochs.py",
    "tests/sampler/test_lengths.py",
    "tests/sampler/test_loader.py",
    "tests/sampler/adaptive/test_plan.py",
    "tests/duplicates/test_deduplication.py",
    "tests/sampler/test_systematic.py",
    "tests/selection/objectives/test_facility_location.py",
    "tests/selection/objectives/test_log_determinant.py",
    "tests/selection/objectives/test_k_center.py",
    "tests/selection/test_quotas.py",
    "tests/selection/test_rerank.py",
    "tests/duplicates/test_splitting.py",
    "tests/selection/objectives/test_target.py",
    "tests/kernels/test_bandwidth.py",
    "tests/support/test_precision.py",
    "tests/test_embedding.py",
    "tests/kernels/test_kernels.py",
    "tests/test_layout.py",
    "tests/test_module.py",
    "tests/test_released.py",
)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--device", help="where device tests run; by default CUDA if there is one")


def pytest_itemcollected(item: pytest.Item) -> None:
    if item.nodeid.startswith(QUICK):
        item.add_marker(pytest.mark.quick)


@pytest.fixture(autouse=True)
def _seed_and_imports(doctest_namespace: dict[str, object]) -> None:
    torch.manual_seed(0)
    doctest_namespace["torch"] = torch
