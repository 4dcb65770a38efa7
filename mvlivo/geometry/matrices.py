"""Products of small matrices inside kernels. Each adds to the upper left of its first argument."""

import numpy as np

from mvlivo.jit import inlined


@inlined
def add_product(total: np.ndarray, A: np.ndarray, B: np.ndarray) -> None:
    """A B, over as many rows of B as A has columns. Zeros in A cost nothing."""
    for i in range(len(A)):
        for k in range(A.shape[1]):
            factor = A[i, k]
            if factor != 0:
                for j in range(B.shape[1]):
                    total[i, j] += factor * B[k, j]


@inlined
def add_product_transposed(total: np.ndarray, A: np.ndarray, B: np.ndarray) -> None:
    """A B', over as many columns of A as B has."""
    for i in range(len(A)):
        for j in range(len(B)):
            value = 0.0
            for k in range(B.shape[1]):
                value += A[i, k] * B[j, k]
            total[i, j] += value
