import numpy as np
import pytest
import torch

from torch_coredpp import CoreDPP

from ..oracles import fits, kdpp_law, marginals, module_law, points, rbf, rng

ROWS = points(12, 3)
QUALITY = torch.tensor([1, 2, 0.5, 0, 1, 3, 1, 0.7, 0, 1.5, 1, 2], dtype=torch.float64)


@pytest.mark.parametrize("quality", [None, QUALITY])
@pytest.mark.parametrize("rule", ["medoid", "volume", "match"])
def test_lemma_1(rule, quality):
    dpp = CoreDPP(3, 5, core_rule=rule, seed=0).fit(ROWS, quality=quality)
    law = module_law(dpp, ROWS, quality)
    assert fits(dpp.sample(50_000, generator=rng()), law)
    np.testing.assert_allclose(dpp.log_prob(list(law)).exp(), list(law.values()), atol=1e-12)
    np.testing.assert_allclose(dpp.inclusion_probs(), marginals(law, 12), atol=1e-12)


def test_slightly_wrong_qualities_are_rejected():
    dpp = CoreDPP(3, 5, seed=0).fit(ROWS, quality=QUALITY**1.1)
    assert not fits(dpp.sample(50_000, generator=rng()), module_law(dpp, ROWS, QUALITY))


@pytest.mark.parametrize("quality", [None, QUALITY])
def test_a_core_for_every_item_is_the_exact_kdpp(quality):
    dpp = CoreDPP(3, 12, seed=0).fit(ROWS, quality=quality)
    law = kdpp_law(rbf(ROWS, dpp.kernel.bandwidth), 3, quality)
    assert fits(dpp.sample(50_000, generator=rng()), law)


def test_new_qualities_need_no_new_partition():
    dpp = CoreDPP(3, 5, seed=0).fit(ROWS)
    partition, plain = dpp.partition.clone(), dpp.inclusion_probs()
    law = module_law(dpp, ROWS, QUALITY)
    np.testing.assert_allclose(dpp.inclusion_probs(quality=QUALITY), marginals(law, 12), atol=1e-12)
    assert fits(dpp.set_quality(QUALITY).sample(50_000, generator=rng()), law)
    assert torch.equal(dpp.partition, partition)
    torch.testing.assert_close(dpp.set_quality(None).inclusion_probs(), plain)


def test_items_of_zero_quality_are_never_drawn():
    rows, quality = points(2000, 4), (torch.arange(2000) % 200 == 0).float()
    dpp = CoreDPP(8, seed=0).fit(rows, quality=quality)
    assert quality[dpp.sample(2000)].all()
    assert quality[dpp.sample(200, refine=2, embeddings=rows)].all()


def test_weights_make_the_batch_mean_unbiased():
    rows = points(12, 3).exp()
    dpp, values = CoreDPP(3, 5, seed=0).fit(rows), rows.sum(1)
    law = module_law(dpp, rows)
    subsets, probs = torch.tensor(list(law)), torch.tensor(list(law.values()))
    weighted = (dpp.importance_weights(subsets) * values[subsets]).mean(1)
    assert (probs @ weighted).item() == pytest.approx(values.mean().item(), rel=1e-6)
    assert (probs @ values[subsets].mean(1)).item() != pytest.approx(values.mean().item(), rel=0.02)
