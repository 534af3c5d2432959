"""The one rule by which both samplers count epochs, and the state of `CoreDPPBatchSampler`."""

import functools
import itertools
import pickle

import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from safetensors.torch import load, save
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

from torch_coredpp import AdaptiveBatchSampler, CoreDPP, CoreDPPBatchSampler, diverse_loader

from ..oracles import points

pytestmark = pytest.mark.filterwarnings("ignore:.*set_vital", "ignore:This DataLoader will create")
ROWS = points(20, 3, dtype=torch.float32)
LENGTH = 5
KINDS = pytest.mark.parametrize("kind", ["dpp", "without replacement", "cover", "adaptive"])


@functools.cache
def module():
    return CoreDPP(4, 8, seed=0).fit(ROWS)


def make(kind):
    if kind == "adaptive":
        sampler = AdaptiveBatchSampler(20, 4)
        # With fixed features and no losses, its plan depends on the epoch's number alone.
        sampler.observe(range(20), ROWS)
        return sampler
    if kind == "cover":
        return CoreDPPBatchSampler(module(), mode="cover")
    return CoreDPPBatchSampler(module(), replacement=kind == "dpp")


@functools.cache
def unbroken(kind, epoch):
    """An epoch of a sampler that was only ever looped over."""
    sampler = make(kind)
    sampler.epoch = epoch
    return list(sampler)


def interrupt(*arguments):
    raise KeyboardInterrupt


class Run(RuleBasedStateMachine):
    """A sampler beside the rule: each pass uses up its epoch, but for a look at one that was set.

    Attributes:
        next: The epoch and the position at which the next pass should begin.
        stands: Those at which a state that is saved now should resume.
    """

    def __init__(self, kind):
        super().__init__()
        self.kind = kind
        self.sampler = make(kind)
        self.next = (0, 0)
        self.stands = (0, 0)
        self.was_set = False
        self.saved = None

    @rule(count=st.integers(1, LENGTH + 1))
    def loop(self, count):
        epoch, start = self.next
        batches = list(itertools.islice(self.sampler, count))
        assert batches == unbroken(self.kind, epoch)[start : start + count]
        end = start + len(batches)
        self.stands = (epoch + 1, 0) if end == LENGTH else (epoch, end)
        if not self.was_set or count > 1 or end == LENGTH:
            self.next = (epoch + 1, 0)
            self.was_set = False

    @rule()
    def discard_an_iterator(self):
        iter(self.sampler)

    @precondition(lambda run: run.next[1] < LENGTH)
    @rule()
    def interrupt_before_the_first_batch(self):
        self.sampler._open = interrupt
        with pytest.raises(KeyboardInterrupt):
            next(iter(self.sampler))
        del self.sampler._open

    @rule(epoch=st.integers(0, 3), start=st.integers(0, LENGTH))
    def set_epoch(self, epoch, start):
        self.sampler.set_epoch(epoch, start)
        self.next = (epoch, start)
        self.stands = (epoch, start)
        self.was_set = True

    @rule()
    def save(self):
        self.saved = (save(self.sampler.state_dict()), self.stands)

    @precondition(lambda run: run.saved)
    @rule(restarts=st.booleans())
    def load(self, restarts):
        if restarts:
            self.sampler = make(self.kind)
        file, self.next = self.saved
        self.sampler.load_state_dict(load(file))
        self.stands = self.next
        self.was_set = True

    @rule()
    def pickle_whole(self):
        self.sampler = pickle.loads(pickle.dumps(self.sampler))

    @invariant()
    def the_epoch_and_the_state_are_as_expected(self):
        state = self.sampler.state_dict()
        assert self.sampler.epoch == self.next[0]
        assert (state["epoch"], state["position"]) == self.stands


@pytest.mark.filterwarnings("ignore:The loader has taken")
@KINDS
def test_passes_breaks_set_epoch_saves_and_loads_follow_one_rule(kind):
    budget = settings(max_examples=20, stateful_step_count=20)
    run_state_machine_as_test(lambda: Run(kind), settings=budget)


@KINDS
@pytest.mark.parametrize("workers", [0, 1])
def test_capped_epochs_go_on_from_the_one_that_was_set(kind, workers):
    sampler = make(kind)
    sampler.set_epoch(3)
    loader = DataLoader(range(20), batch_sampler=sampler, num_workers=workers)
    for epoch in (3, 4, 5):
        assert [batch.tolist() for batch in itertools.islice(loader, 2)] == unbroken(kind, epoch)[
            :2
        ]


def test_set_epoch_undoes_a_look_through_workers_at_a_resumed_epoch(dpp):
    sampler = CoreDPPBatchSampler(dpp)
    expected = list(sampler)[20:]
    sampler.set_epoch(0, start=20)
    next(iter(DataLoader(range(200), batch_sampler=sampler, num_workers=1)))
    sampler.set_epoch(0)
    assert list(sampler) == expected


def cycled(sampler, count, steps):
    """An epoch of a framework that starts a short loader again whenever it runs out."""
    sampler.sampler.set_epoch(count)
    passes = itertools.chain.from_iterable(itertools.repeat(sampler))
    return list(itertools.islice(passes, steps))


@KINDS
@pytest.mark.parametrize("steps", [6, 10, 13])
def test_a_cycled_loader_never_replays_and_resumes_from_the_frameworks_count_alone(kind, steps):
    sampler = make(kind)
    epochs = [cycled(sampler, count, steps) for count in range(3)]
    passes = [str(epoch[start : start + LENGTH]) for epoch in epochs for start in (0, LENGTH)]
    assert len(set(passes)) == 6
    assert [epoch[:LENGTH] for epoch in epochs] == [unbroken(kind, count) for count in range(3)]
    assert epochs[0][LENGTH] != epochs[1][0]
    assert sampler.epoch == 3
    assert cycled(make(kind), 2, steps) == epochs[2]


@pytest.mark.filterwarnings("ignore:The loader has taken")
@KINDS
def test_a_cycled_loader_resumes_within_a_later_pass(kind):
    sampler = make(kind)
    cycled(sampler, 1, 7)
    resumed = make(kind)
    resumed.load_state_dict(sampler.state_dict())
    assert cycled(resumed, 1, 6) == cycled(make(kind), 1, 13)[7:]


@pytest.mark.parametrize("steps", [7, 49, 50])
def test_under_workers_a_position_makes_the_resume_exact(rows, steps):
    loader = diverse_loader(range(200), rows, 4, seed=2**64 - 1, num_workers=1)
    sampler = loader.batch_sampler
    batches = iter(loader)
    for _ in range(steps):
        next(batches)
    if steps == 7:
        with pytest.warns(UserWarning, match=r"state_dict\(position="):
            sampler.state_dict()
    resumed = CoreDPPBatchSampler(CoreDPP(1))
    resumed.load_state_dict(sampler.state_dict(position=steps))
    resumed.dpp.load_state_dict(sampler.dpp.state_dict())
    expected = [batch.tolist() for batch in batches] or list(sampler)
    assert list(resumed) == expected


@pytest.mark.filterwarnings("ignore:The loader has taken")
@KINDS
@pytest.mark.parametrize("workers", [0, 1])
def test_a_stateful_loader_does_not_overrule_a_later_set_epoch(kind, workers):
    saved = StatefulDataLoader(range(20), batch_sampler=make(kind), num_workers=workers)
    list(saved)
    resumed = StatefulDataLoader(range(20), batch_sampler=make(kind), num_workers=workers)
    resumed.load_state_dict(saved.state_dict())
    resumed.batch_sampler.set_epoch(3)
    assert [batch.tolist() for batch in resumed] == unbroken(kind, 3)


def test_a_stateful_loader_that_was_saved_when_the_sampler_had_no_state_resumes():
    saved = StatefulDataLoader(range(20), batch_sampler=make("dpp"))
    next(iter(saved))
    state = saved.state_dict()
    assert state["_index_sampler_state"]["position"] == 1
    resumed = StatefulDataLoader(range(20), batch_sampler=make("dpp"))
    resumed.load_state_dict(state | {"_index_sampler_state": None})
    assert [batch.tolist() for batch in resumed] == unbroken("dpp", 0)[1:]


def test_a_state_of_version_1_keeps_its_meaning():
    numbers = {"format_version": 1, "batch_size": 4, "epoch": 3, "attempt": 0, "position": 2}
    state = {name: torch.tensor(value) for name, value in numbers.items()}
    state["seed"] = torch.tensor([212, 254], dtype=torch.uint8)
    resumed = make("dpp")
    resumed.load_state_dict(state)
    torch.testing.assert_close(resumed.state_dict(), state)
    expected = CoreDPPBatchSampler(module(), seed=-300)
    expected.set_epoch(3)
    assert list(resumed) == list(expected)[2:]


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"format_version": torch.tensor(2)}, "Upgrade"),
        ({"epoch": None}, r"\['epoch'\] missing"),
        ({"position": torch.tensor(-1)}, "impossible"),
        ({"position": torch.tensor(0.5)}, "impossible"),
        ({"seed": torch.tensor([300])}, "impossible"),
        ({"position": torch.tensor(1), "batch_size": torch.tensor(9)}, "batches of 9"),
    ],
)
def test_a_bad_state_is_explained_and_changes_nothing(entries, message):
    state = CoreDPPBatchSampler(module(), seed=5).state_dict()
    sampler = make("dpp")
    with pytest.raises(ValueError, match=message):
        sampler.load_state_dict(state | entries)
    assert list(sampler) == unbroken("dpp", 0)
