"""Products and quotients of small matrices, in memory that the caller gives."""

from assocd.core.arrays import Floats
from assocd.kernels.jit import leaf


@leaf
def multiply(left: Floats, right: Floats, product: Floats) -> None:
    """Write `left @ right` into the top left corner of `product`. The zeros in `left` cost nothing."""
    for row in range(left.shape[0]):
        for column in range(right.shape[1]):
            product[row, column] = 0.0
        for inner in range(left.shape[1]):
            entry = left[row, inner]
            if entry != 0:
                for column in range(right.shape[1]):
                    product[row, column] += entry * right[inner, column]


@leaf
def add_transformed(matrix: Floats, covariance: Floats, total: Floats, work: Floats) -> None:
    """Add `matrix @ covariance @ matrix.T` to `total`, which comes out exactly symmetric.

    `work` is left with `matrix @ covariance` in its top left corner.
    """
    multiply(matrix, covariance, work)
    for row in range(matrix.shape[0]):
        for column in range(row + 1):
            value = 0.0
            for inner in range(matrix.shape[1]):
                value += work[row, inner] * matrix[column, inner]
            total[column, row] = total[row, column] = total[row, column] + value


@leaf
def divide(definite: Floats, rows: Floats, quotient: Floats) -> None:
    """Write `rows.T @ inverse(definite)` into `quotient`, for a positive definite matrix. Both inputs are spoilt.

    Elimination takes no square root, so a Kalman gain that should be 1 is exactly 1.
    """
    size = definite.shape[0]
    for pivot in range(size):
        for row in range(pivot + 1, size):
            share = definite[row, pivot] / definite[pivot, pivot]
            for column in range(pivot + 1, size):
                definite[row, column] -= share * definite[pivot, column]
            for column in range(quotient.shape[0]):
                rows[row, column] -= share * rows[pivot, column]
    for column in range(quotient.shape[0]):
        for row in range(size - 1, -1, -1):
            value = rows[row, column]
            for later in range(row + 1, size):
                value -= definite[row, later] * quotient[column, later]
            quotient[column, row] = value / definite[row, row]
