import pytest

from tests.reference import relative_error, sample
from torchcfd import CFDWeights
from torchcfd.operators.factorisation import splitting


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("width", [1, 2])
def test_neighbours_halve_the_passes_on_close_rows(width, backend, device, monkeypatch):
    x, z = sample(1800, width)
    layer = CFDWeights(solver="matrix_free", backend=backend)
    on_device = (x.to(device), z.to(device))
    solution = layer.solve(*on_device)
    assert relative_error(solution.weights, CFDWeights()(x, z)) < solution.residual <= 1e-3
    monkeypatch.setattr(splitting, "_closeness", lambda *_: 0)
    assert 2 * solution.iterations < layer.solve(*on_device).iterations


def test_averaged_landmarks_save_passes_in_many_columns(monkeypatch):
    x, z = sample(7000, 12)
    solution = CFDWeights().solve(x, z)
    monkeypatch.setattr(splitting, "_clusters", lambda gram, pivots, *_: pivots[None])
    single = CFDWeights().solve(x, z)
    assert solution.iterations < single.iterations and relative_error(solution.weights, single.weights) < 2e-3
