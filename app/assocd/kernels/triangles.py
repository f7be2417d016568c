"""Cholesky factors of small matrices, in their lower triangles."""

import math

from assocd.core.arrays import Floats
from assocd.kernels.jit import leaf


@leaf
def factor(matrix: Floats) -> bool:
    """Replace the lower triangle by its Cholesky factor. False if the matrix is not positive definite past rounding."""
    for row in range(matrix.shape[0]):
        for column in range(row + 1):
            value = matrix[row, column]
            for inner in range(column):
                value -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = value / matrix[column, column]
            elif 1e-15 * row * matrix[row, row] < value < math.inf:
                matrix[row, row] = math.sqrt(value)
            else:
                return False
    return True


@leaf
def invert(root: Floats, inverse: Floats) -> None:
    """Write the inverse of the lower triangular `root` into the lower triangle of `inverse`."""
    for row in range(root.shape[0]):
        for column in range(row + 1):
            value = 1.0 if column == row else 0.0
            for inner in range(column, row):
                value -= root[row, inner] * inverse[inner, column]
            inverse[row, column] = value / root[row, row]
