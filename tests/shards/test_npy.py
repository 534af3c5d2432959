import numpy as np
import pytest

from torch_coredpp import Shards


@pytest.mark.parametrize(
    ("sound", "damaged"),
    [(b"}", b" "), (b"'<f8'", b"',f8'"), (b" 'shape'", b"b'shape'"), (b"(5, 2)", b"(5,-2)")],
)
def test_a_damaged_header_is_refused_by_the_files_name(tmp_path, sound, damaged):
    path = tmp_path / "a.npy"
    np.save(path, np.ones((5, 2)))
    path.write_bytes(path.read_bytes().replace(sound, damaged, 1))
    with pytest.raises(ValueError, match=r"a\.npy"):
        Shards(path)
