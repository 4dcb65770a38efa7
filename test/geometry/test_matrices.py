"""The kernels' algebra against NumPy's."""

import numpy as np
import pytest
from numerics import SEEDS

from mvlivo.geometry import matrices
from mvlivo.jit import kernel

add_product, add_product_transposed, add_transposed_product, eliminate = map(
    kernel,
    (
        matrices.add_product,
        matrices.add_product_transposed,
        matrices.add_transposed_product,
        matrices.eliminate,
    ),
)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("terms", [0, 1, 7])
def test_products_are_added_to_the_upper_left_alone(seed, terms):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 9, 2)
    A, B = rng.normal(size=(rows, terms)), rng.normal(size=(terms, columns))
    start = rng.normal(size=(rows + 2, columns + 3))
    expected = start - 2 * np.pad(A @ B, ((0, 2), (0, 3)))
    for add, left, right in (
        (add_product, A, np.vstack([B, np.ones(columns)])),
        (add_product_transposed, np.column_stack([A, np.ones(rows)]), B.T.copy()),
        (add_transposed_product, A.T.copy(), B),
    ):
        add(total := start.copy(), left, right, -2.0)
        assert np.allclose(total, expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_elimination_solves_a_system_that_needs_pivots(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(12, 12)) * (1 - np.eye(12)), rng.normal(size=(12, 5))
    eliminate(rows := np.hstack([A, B]))
    assert np.allclose(rows, np.hstack([np.eye(12), np.linalg.solve(A, B)]))


def test_a_singular_system_gives_no_finite_answer():
    eliminate(rows := np.array([[1.0, 2, 1], [2, 4, 3]]))
    assert not np.isfinite(rows[:, -1]).any()
