"""Validation loops run in inference mode, and whatever they do to a sampler must outlast it."""

import contextlib
import pickle

import pytest
import torch

from torch_coredpp import AdaptiveBatchSampler, CoreDPP, CoreDPPBatchSampler

from ..oracles import points

ROWS = points(60, 40, dtype=torch.float32)


def train(sampler):
    """An epoch's batches, each with the gradient of its weighted loss."""
    results = []
    for batch in sampler:
        losses = ROWS[batch, 0].abs().requires_grad_()
        if isinstance(sampler, AdaptiveBatchSampler):
            sampler.observe(batch, ROWS[batch], losses)
        (sampler.importance_weights(batch) * losses).sum().backward()
        results.append((batch, losses.grad.tolist()))
    return results


def adaptive_run(mode_of):
    with mode_of("make"):
        sampler = AdaptiveBatchSampler(50, 4, labels=torch.arange(50) % 3, lengths=range(50))
    with mode_of("observe"):
        sampler.observe(range(50), ROWS[:50], ROWS[:50, 1].abs())
    with mode_of("resize"):
        sampler.resize(60, labels=torch.arange(60) % 3, lengths=range(60))
    with mode_of("plan"):
        list(sampler)
        sampler.importance_weights([0])
    with mode_of("load"):
        sampler.load_state_dict(sampler.state_dict(position=len(sampler)))
    with mode_of("unpickle"):
        sampler = pickle.loads(pickle.dumps(sampler))
        len(sampler)
    return train(sampler) + train(sampler)


def module_run(mode_of):
    with mode_of("make"):
        sampler = CoreDPPBatchSampler(CoreDPP(4, seed=0).fit(ROWS), lengths=range(60))
    with mode_of("unpickle"):
        sampler = pickle.loads(pickle.dumps(sampler))
    with mode_of("plan"):
        list(sampler)
        sampler.importance_weights([0])
    return train(sampler)


@pytest.mark.parametrize(
    ("run", "step"),
    [(adaptive_run, step) for step in ("make", "observe", "resize", "plan", "load", "unpickle")]
    + [(module_run, step) for step in ("make", "unpickle", "plan")],
)
def test_a_step_made_in_inference_mode_changes_nothing(run, step):
    found = run(lambda name: torch.inference_mode(name == step))
    assert found == run(lambda name: contextlib.nullcontext())
