"""Gives the examples in docstrings their imports and a seed."""

import pytest
import torch


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--device", help="where device tests run; by default CUDA if there is one")


@pytest.fixture(autouse=True)
def _seed_and_imports(doctest_namespace: dict[str, object]) -> None:
    torch.manual_seed(0)
    doctest_namespace["torch"] = torch
