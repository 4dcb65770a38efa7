"""The algebra of small matrices inside kernels. All arrays are contiguous and hold float64."""

import numpy as np

from mvlivo.jit import address, blas_routine, subroutine

_dgemm = blas_routine("dgemm", 13)
_AS_IS, _TRANSPOSED = ord("N"), ord("T")


@subroutine
def product(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    total = np.zeros((len(A), B.shape[1]))
    add_product(total, A, B, 1.0)
    return total


@subroutine
def add_product(total: np.ndarray, A: np.ndarray, B: np.ndarray, factor: float) -> None:
    """Adds A B to the upper left of `total`, over as many rows of B as A has columns."""
    _add(total, A, B, factor, (len(A), B.shape[1], A.shape[1], _AS_IS, _AS_IS))


@subroutine
def add_product_transposed(total: np.ndarray, A: np.ndarray, B: np.ndarray, factor: float) -> None:
    """Adds A B', over as many columns of A as B has."""
    _add(total, A, B, factor, (len(A), len(B), B.shape[1], _AS_IS, _TRANSPOSED))


@subroutine
def add_transposed_product(total: np.ndarray, A: np.ndarray, B: np.ndarray, factor: float) -> None:
    """Adds A' B."""
    _add(total, A, B, factor, (A.shape[1], B.shape[1], len(B), _TRANSPOSED, _AS_IS))


@subroutine
def add_propagated(total: np.ndarray, J: np.ndarray, P: np.ndarray) -> None:
    """Adds J P J'."""
    add_product_transposed(total, product(J, P), J, 1.0)


@subroutine
def times(A: np.ndarray, v: np.ndarray) -> np.ndarray:
    """A v."""
    total = np.zeros(len(A))
    for i in range(len(A)):
        for k in range(len(v)):
            total[i] += A[i, k] * v[k]
    return total


@subroutine
def add_times_transposed(total: np.ndarray, A: np.ndarray, v: np.ndarray, factor: float) -> None:
    """Adds A' v."""
    for k in range(len(v)):
        for i in range(len(total)):
            total[i] += factor * v[k] * A[k, i]


@subroutine
def inner(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@subroutine
def eliminate(rows: np.ndarray) -> None:
    """Turns [A | B] into [I | A^-1 B], by Gauss and Jordan with partial pivoting. Values that are
    not finite come out as such."""
    for k in range(len(rows)):
        pivot = k
        for i in range(k + 1, len(rows)):
            pivot = i if abs(rows[i, k]) > abs(rows[pivot, k]) else pivot
        # Unsigned, or the test for a negative index would keep the loops from vectorising.
        first, stop, scale = np.uint64(k), np.uint64(rows.shape[1]), 1 / rows[pivot, k]
        for j in range(first, stop):
            rows[pivot, j], rows[k, j] = rows[k, j], rows[pivot, j] * scale
        for i in range(len(rows)):
            factor = rows[i, k]
            if i != k and factor != 0:
                for j in range(first, stop):
                    rows[i, j] -= factor * rows[k, j]


@subroutine
def _add(
    total: np.ndarray, A: np.ndarray, B: np.ndarray, factor: float, form: tuple[int, ...]
) -> None:
    rows, columns, terms, form_of_A, form_of_B = form
    if rows and columns and terms:
        _dgemm(  # BLAS stores by columns, so it gets the transposed product
            address(np.uint8(form_of_B)),
            address(np.uint8(form_of_A)),
            address(np.int32(columns)),
            address(np.int32(rows)),
            address(np.int32(terms)),
            address(np.float64(factor)),
            B.ctypes.data,
            address(np.int32(B.shape[1])),
            A.ctypes.data,
            address(np.int32(A.shape[1])),
            address(np.float64(1.0)),
            total.ctypes.data,
            address(np.int32(total.shape[1])),
        )
