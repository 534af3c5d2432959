import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from torch_coredpp.evaluation import plot_cores, plot_part


@pytest.mark.parametrize("shape", [(4, 5), (1, 4, 5), (3, 4, 5), (4, 5, 3)])
def test_the_tiles_are_the_items_asked_for(dpp, shape):
    images = torch.arange(200.0).view(-1, *[1] * len(shape)).expand(200, *shape)

    def corners(ax):
        return np.atleast_3d(ax.images[0].get_array())[::5, ::6, 0].flatten()

    found = corners(plot_cores(dpp, images, ax=Figure().subplots()))
    np.testing.assert_array_equal(found.argsort(), dpp.cores.argsort())
    members = (dpp.partition == 3).nonzero().flatten()
    found = corners(plot_part(dpp, images, 3, ax=Figure().subplots()))[: len(members)]
    found = (found * (members[-1] - members[0]).item() + members[0].item()).round()
    assert found[0] == dpp.cores[3]
    assert sorted(found) == members.tolist()


def test_vectors_are_scattered(dpp, rows):
    ax = plot_cores(dpp, rows[:, :2], ax=Figure().subplots())
    np.testing.assert_allclose(ax.collections[1].get_offsets(), rows[dpp.cores, :2])
    assert len(plot_cores(dpp, rows).collections[0].get_offsets()) == 200


def test_mistakes_are_explained(dpp, rows):
    with pytest.raises(ValueError, match="0 to 15"):
        plot_part(dpp, rows, 16)
    with pytest.raises(ValueError, match="fitted on 200"):
        plot_cores(dpp, rows[:5])
