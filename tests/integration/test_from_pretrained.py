"""`from_pretrained` sets tensors one at a time, and leaves unwritten those that it lacks."""

import pytest
import torch
from torch import nn

from torch_coredpp import CoreDPP, DiverseTopK
from torch_coredpp.kernels import RBF

from ..oracles import points, rng

transformers = pytest.importorskip("transformers", "5", reason="earlier ones load in another way")

FIRST, LATER = points(400, 8, dtype=torch.float32).chunk(2)


class Config(transformers.PretrainedConfig):
    model_type = "with-a-part"


def model_class(make_part, resets=True):
    class Model(transformers.PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.layer = nn.Linear(8, 8)
            self.part = make_part()
            self.post_init()

        def _init_weights(self, module):
            if resets and isinstance(module, CoreDPP | RBF):
                module.reset_parameters()

    return Model


def fitted(**options):
    with torch.device("cpu"):
        return CoreDPP(4, seed=0, **options).fit(FIRST)


def draws(dpp):
    return dpp.sample(20, generator=rng()).tolist()


@pytest.fixture
def without_the_part(tmp_path):
    """A checkpoint's folder. While the test runs, unwritten memory holds NaN."""
    model_class(nn.Identity)(Config()).save_pretrained(tmp_path)
    torch.use_deterministic_algorithms(True)
    yield tmp_path
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("resets", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_saved_fit_is_restored(tmp_path, resets, dtype):
    kind = model_class(fitted, resets)
    saved = kind(Config())
    saved.part.rebuild(3 * LATER)
    saved.save_pretrained(tmp_path)
    loaded = kind.from_pretrained(tmp_path, dtype=dtype)
    assert draws(loaded.part) == draws(saved.part) != draws(fitted())
    assert loaded.part.kernel.bandwidth == saved.part.kernel.bandwidth


def test_a_fit_in_blocks_is_restored_by_the_manuals_recipe(tmp_path):
    kind = model_class(lambda: fitted(blocks=2))
    saved = kind(Config())
    saved.part.rebuild(LATER)
    saved.save_pretrained(tmp_path)
    loaded = kind.from_pretrained(tmp_path, ignore_mismatched_sizes=True)
    assert draws(loaded.part) == draws(saved.part)


@pytest.mark.parametrize("learnable", [False, True])
def test_a_kernel_that_the_checkpoint_lacks_keeps_its_bandwidth(without_the_part, learnable):
    kind = model_class(lambda: DiverseTopK(4, kernel=RBF(2.5, learnable)))
    assert kind.from_pretrained(without_the_part).part.kernel.bandwidth == 2.5


@pytest.mark.parametrize("resets", [False, True])
def test_a_module_that_the_checkpoint_lacks_starts_as_a_new_one(without_the_part, resets):
    kind = model_class(lambda: CoreDPP(4, seed=0), resets)
    dpp = kind.from_pretrained(without_the_part).part
    assert not dpp.is_fitted
    assert draws(dpp.fit(FIRST)) == draws(fitted())


@pytest.mark.filterwarnings("error:The buffers that were loaded")
def test_a_fitted_module_that_the_checkpoint_lacks_keeps_its_fit(without_the_part):
    dpp = model_class(fitted, resets=False).from_pretrained(without_the_part).part
    with pytest.warns(UserWarning, match="reset_parameters"):
        assert draws(dpp) == draws(fitted())
    assert dpp.kernel.bandwidth == fitted().kernel.bandwidth
    as_advised = model_class(fitted).from_pretrained(without_the_part).part
    assert draws(as_advised) == draws(fitted())
