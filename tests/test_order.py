"""No result depends on the order of calls or of rows, and warnings point at the caller."""

import pandas as pd
import pytest
import torch

from torch_coredpp import KDPP, CoreDPP, diverse_loader, select
from torch_coredpp.kernels import RBF

from .oracles import points, rng


@pytest.mark.parametrize("loaded", [False, True])
def test_a_second_module_leaves_a_shared_kernel_alone(rows, loaded):
    kernel = RBF()
    first, second = CoreDPP(4, kernel=kernel), CoreDPP(4, kernel=kernel)
    before = first.fit(rows).inclusion_probs(rows)
    if loaded:
        second.load_state_dict(CoreDPP(4).fit(100 * rows).state_dict())
    else:
        second.fit(100 * rows)
    assert torch.equal(first.inclusion_probs(rows), before)
    assert second.kernel.bandwidth == pytest.approx(100 * kernel.bandwidth)


@pytest.mark.parametrize("method", ["sample", "greedy", "representative"])
def test_select_takes_a_fitted_kernel_as_it_stands(rows, method):
    kernel = CoreDPP(4, seed=0).fit(0.3 * rows).kernel
    ours, same, free = (
        select(rows, 8, method=method, kernel=some, seed=0)
        for some in (kernel, RBF(kernel.bandwidth), "rbf")
    )
    assert ours.tolist() == same.tolist() != free.tolist()


def test_forward_forgets_the_quality_of_the_call_that_fitted(rows):
    lazy, eager = CoreDPP(4, seed=0), CoreDPP(4, seed=0).fit(rows)
    assert lazy(rows, quality=torch.arange(200) < 100).indices.max() < 100
    assert torch.equal(lazy.inclusion_probs(), eager.inclusion_probs())


@pytest.mark.parametrize("kernel", ["rbf", "cosine", lambda a, b: RBF(3.0)(a, b)])
def test_greedy_does_not_depend_on_the_order_of_rows(rows, kernel):
    order = torch.randperm(200, generator=rng())
    ours, shuffled = (
        select(some, 5, method="greedy", kernel=kernel) for some in (rows, rows[order])
    )
    assert torch.equal(order[shuffled], ours)


def test_tables_are_read_as_copies_and_quality_can_be_assigned(rows):
    dpp = CoreDPP(4, seed=0).fit(rows, quality=torch.ones(200))
    before = dpp.inclusion_probs()
    dpp.quality[:100] = dpp.masses[0] = 0
    assert torch.equal(dpp.inclusion_probs(), before)
    dpp.quality = torch.arange(200) >= 100
    assert dpp.sample(50).min() >= 100


@pytest.mark.parametrize(
    "call",
    [
        lambda: select(points(10, 2), 5, method="greedy", kernel="linear"),
        lambda: CoreDPP(5, kernel="linear").fit(points(10, 2)),
        lambda: KDPP(torch.ones(4, 4), 2),
        lambda: diverse_loader(range(9), pd.DataFrame({"id": range(9), "x": [0, 0.1, 0.2] * 3}), 2),
    ],
)
def test_warnings_point_at_the_caller(call):
    with pytest.warns(UserWarning, match="rank|variance") as caught:
        call()
    assert {warning.filename for warning in caught} == {__file__}
