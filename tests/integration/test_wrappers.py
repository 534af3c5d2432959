import pytest
from torch.distributed import fsdp

from ..processes import torchrun


@pytest.mark.skipif(not hasattr(fsdp, "fully_shard"), reason="this torch has no FSDP2")
def test_ddp_and_fsdp_on_two_ranks():
    output = torchrun(2, "-m", "tests.scripts.wrappers")
    assert [output.count(name) for name in ("ddp_", "fsdp1_", "fsdp2_", "the_first")] == [
        4,
        2,
        2,
        2,
    ]
