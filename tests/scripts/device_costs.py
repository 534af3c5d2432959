"""What calls ask of the simulated device. Each check prints its name."""

from functools import partial
from unittest import mock

from .simulated_device import DEVICE, counted, simulation  # isort: skip

import pytest
import torch

from torch_coredpp import (
    KDPP,
    AdaptiveBatchSampler,
    CoreDPP,
    DiversePool,
    DiverseTopK,
    deduplicate,
    diverse_loader,
    nearest_picks,
    select,
)
from torch_coredpp.selection.objectives.facility_location import FacilityLocation
from torch_coredpp.selection.solvers import lazy
from torch_coredpp.support import memory, numerics

from ..integration import scenarios
from ..oracles import points, rng
from ..selection.paths import switched

HOST = points(20_000, 16, dtype=torch.float32)


class Limit(float):
    """A total memory that notes what each guard compares with it."""

    asked = 0

    def __lt__(self, needed):
        self.asked = max(self.asked, needed)
        return False


def asked_and_peak(call):
    limit = Limit(1e15)
    with mock.patch.multiple(memory, _ALWAYS_FITS=0, _total_memory=lambda _: limit):
        peak = counted(call).peak
    return limit.asked, peak


def guards_state_the_peak_within_a_factor_of_two(rows):
    dpp = CoreDPP(32, seed=0, device=DEVICE).fit(rows)
    gram = (rows[:700] @ rows[:700].T).div(16).exp()
    wide = points(12_000, 256, dtype=torch.float32).to(DEVICE)
    for name, call in {
        "representative, whole": partial(select, rows[:4000], 20, method="representative"),
        "representative": partial(select, rows, 700, method="representative"),
        "farthest": partial(select, rows, 700, method="farthest"),
        "greedy": partial(select, wide, 200, method="greedy"),
        "sample, whole": partial(select, rows[:800], 20, seed=0),
        "sample, refined": partial(select, rows, 60, seed=0),
        "sample": partial(select, rows, 700, seed=0),
        "deduplicate": partial(deduplicate, rows[:10_000]),
        "fit": partial(CoreDPP(64, seed=0, device=DEVICE).fit, wide),
        "KDPP": partial(KDPP, gram, 5),
        "draws": partial(dpp.sample, 3000),
        "corrected": partial(dpp.corrected, rows, tolerance=0.1),
    }.items():
        asked, peak = asked_and_peak(call)
        assert 0.5 < asked / peak < 2, (name, asked, peak)
    # This plain loop holds no block of pairs, so it needs less than the lazy one.
    asked, peak = asked_and_peak(partial(select, rows, 100, method="farthest"))
    assert peak < asked, (asked, peak)


def host_rows_are_worked_on_by_the_device_whether_they_fit_or_not(_):
    host = HOST[:3000].numpy()
    for free in (1 << 32, 1 << 10):
        for call in (
            partial(select, host, 20, method="farthest"),
            partial(nearest_picks, host, range(50)),
            lambda **options: deduplicate(host, 0.8, against=host[:500] + 0.1, **options).source,
        ):
            with mock.patch.object(memory, "_ASSUMED_FREE", free):
                counts = counted(partial(call, device=DEVICE))
            assert counts.products > counts.host_products
            assert torch.equal(counts.result, call())
    counts = counted(partial(diverse_loader, range(3000), host, 8, device=DEVICE))
    assert counts.products > counts.host_products


def chunks_shrink_with_the_free_memory(rows):
    peaks = []
    for free in (1 << 32, 1 << 26):
        with mock.patch.object(memory, "_ASSUMED_FREE", free):
            peaks.append(counted(partial(deduplicate, rows[:8000])).peak)
    assert peaks[0] > 4 * peaks[1]


def draws_in_bulk_fit_in_the_free_memory(rows):
    dpp = CoreDPP(13, seed=0, device=DEVICE).fit(rows[:500])
    tall = KDPP.from_features(rows[:2000], 13)
    free = 1 << 27
    with mock.patch.object(memory, "_ASSUMED_FREE", free):
        for law in (dpp, tall):
            assert counted(partial(law.sample, 6000)).peak < free


def a_round_takes_many_picks(rows):
    counts = counted(partial(select, rows, 2000, method="farthest"))
    assert counts.launches < 3 * 2000
    assert counts.waits < 200
    # A step of the plain loops takes 13 and 27 launches, which many hundred picks must not pay.
    assert counted(partial(select, rows, 700, method="farthest")).launches < 6 * 700
    assert counted(partial(select, rows, 700, method="greedy")).launches < 16 * 700


def the_lazy_loop_of_facility_location_runs_to_the_end(_):
    with mock.patch.object(FacilityLocation, "on_whole", side_effect=AssertionError):
        assert len(select(points(3000, 64).to(DEVICE), 600, method="representative")) == 600


def the_greedy_ends_once_a_small_target_is_covered(rows):
    with mock.patch.object(lazy, "_leaders", wraps=lazy._leaders) as rounds:
        select(rows, 0.5, method="representative", target=rows[:5] + 0.1)
    # A round makes at most 256 picks.
    assert 0 < rounds.call_count < 15


def a_search_takes_few_and_large_tiles(rows):
    def search(**switches):
        with switched(search_work=0, **switches):
            return counted(partial(nearest_picks, rows, range(5000)))

    few = search()
    assert few.launches < search(device_tile_pairs=1).launches / 4
    expected = torch.cdist(HOST, HOST[:5000]).argmin(1)
    assert (few.result.cpu() == expected).float().mean() > 0.99


def draws_in_bulk_need_no_second_pass(rows):
    dpp = CoreDPP(32, seed=0, device=DEVICE).fit(rows[:500])
    dpp.sample(2)
    assert min(counted(partial(dpp.sample, 1000)).waits for _ in range(3)) == 1


def a_plain_draw_waits_once_and_still_notices_a_write_through_data(rows):
    dpp, other = (CoreDPP(8, seed=seed, device=DEVICE).fit(rows[:500]) for seed in (0, 1))
    assert min(counted(dpp.sample).waits for _ in range(5)) == 1
    for own, new in zip(dpp.buffers(), other.buffers(), strict=True):
        own.held.copy_(new.held)
    assert (other.partition[dpp.sample(50)].sort().values.diff() > 0).all()


def the_check_for_drift_adds_no_wait(rows):
    dpp = CoreDPP(8, seed=0, device=DEVICE).fit(rows[:500])
    waits = []
    dpp(rows[:500], sample_shape=2)
    for dpp._warned_of_drift in (False, True):
        waits.append(counted(partial(dpp, rows[:500], sample_shape=2, generator=rng())).waits)
    assert waits[0] == waits[1]


def observing_weights_and_the_layers_never_wait(rows):
    sampler = AdaptiveBatchSampler(20_000, 64)
    sets = rows[:80].view(4, 20, 16)
    counts = counted(
        lambda: [sampler.observe(range(64), rows[:64], rows[:64, 0]) for _ in range(99)]
    )
    assert counts.launches < 5 * 99
    # The table's own upload.
    assert counts.waits <= 1
    indices = torch.arange(64).to(DEVICE)
    for weighted in (sampler, diverse_loader(rows[:500], rows[:500], 8).batch_sampler):
        weighted.importance_weights(indices)
        assert counted(partial(weighted.importance_weights, indices)).waits == 0
    for layer in (DiverseTopK(4), DiversePool(4)):
        assert counted(partial(layer, sets, generator=rng())).waits == 0


def shared_observing_does_not_ask_for_the_free_memory_in_each_step(rows):
    with (
        scenarios.group_of_one(DEVICE) as group,
        mock.patch.object(memory, "free_memory", wraps=memory.free_memory) as asked,
    ):
        sampler = AdaptiveBatchSampler(400, 4, group=group)
        for _ in range(10):
            sampler.observe(range(4), rows[:4])
        assert sampler.state_dict()["features"].cpu()[:4].any()
    assert asked.call_count <= 2


def deduplicate_under_rbf_keeps_to_float32(rows):
    counts = counted(partial(deduplicate, rows[:6000], kernel="rbf"))
    assert counts.float64_products < 0.2 * counts.products


def tf32_does_not_change_what_the_layers_give(rows):
    sets = torch.rand(4, 256, 3, generator=rng()).to(DEVICE)
    layer = DiverseTopK(64).eval()
    expected = layer(sets).log_prob.cpu()
    product = sets @ sets.mT
    with scenarios.tf32():
        assert (sets @ sets.mT - product).abs().max() > 1e-4
        assert (sets[:, :1] @ sets.mT - product[:, :1]).abs().max() > 1e-4
        torch.testing.assert_close(layer(sets).log_prob.cpu(), expected, rtol=0.02, atol=0)


def the_check_of_a_gpu_notices_a_wait_and_a_fused_split(_):
    observe = AdaptiveBatchSampler.observe

    def waiting(sampler, indices, features, losses):
        assert losses.isfinite().all()
        observe(sampler, indices, features, losses)

    with (
        mock.patch.object(AdaptiveBatchSampler, "observe", waiting),
        pytest.raises(RuntimeError, match="waits for the device"),
    ):
        scenarios.a_training_step_never_waits(DEVICE)

    def split_by_arithmetic(values):
        scaled = values * (2**13 + 1)
        return scaled - (scaled - values)

    with (
        mock.patch.object(numerics, "_first_bits", split_by_arithmetic),
        pytest.raises(AssertionError, match="not close"),
    ):
        scenarios.compiled_layers_keep_their_precision_under_tf32(DEVICE)


if __name__ == "__main__":
    with simulation():
        for check in (
            guards_state_the_peak_within_a_factor_of_two,
            host_rows_are_worked_on_by_the_device_whether_they_fit_or_not,
            chunks_shrink_with_the_free_memory,
            draws_in_bulk_fit_in_the_free_memory,
            a_round_takes_many_picks,
            the_lazy_loop_of_facility_location_runs_to_the_end,
            the_greedy_ends_once_a_small_target_is_covered,
            a_search_takes_few_and_large_tiles,
            draws_in_bulk_need_no_second_pass,
            a_plain_draw_waits_once_and_still_notices_a_write_through_data,
            the_check_for_drift_adds_no_wait,
            observing_weights_and_the_layers_never_wait,
            shared_observing_does_not_ask_for_the_free_memory_in_each_step,
            deduplicate_under_rbf_keeps_to_float32,
            tf32_does_not_change_what_the_layers_give,
            the_check_of_a_gpu_notices_a_wait_and_a_fused_split,
        ):
            check(HOST.to(DEVICE))
            print(check.__name__)
