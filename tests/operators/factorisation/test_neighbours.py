import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tests.reference import sample
from torchcfd.operators.factorisation.neighbours import nearest_earlier

BOTH = pytest.mark.parametrize("natively", [True, False])


@BOTH
@pytest.mark.parametrize("n", [0, 1, 5, 300])
def test_the_nearest_earlier_rows(n, natively):
    x = (3 * sample(n + 1)[0][:n]).round()  # with ties
    actual = nearest_earlier(x.float(), 7, natively)
    distances = cdist(x, x)
    assert actual.shape == (n, 7)
    for row, others in enumerate(actual.numpy()):
        assert (others[row:] == -1).all() and len(set(others[:row])) == min(row, 7) and others.max() < row
        assert (distances[row, others[:row]] == np.sort(distances[row, :row])[:7]).all()
