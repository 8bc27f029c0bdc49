"""Small dense linear algebra for the kernels.

BLAS is not used: its rounding varies with shapes and thread counts, and a monitor's output must not.
"""

from __future__ import annotations

import math

from csm_stream.model.compiling import Floats, kernel, vector_kernel


@vector_kernel
def dot(x: Floats, y: Floats) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@vector_kernel
def add_scaled(out: Floats, factor: float, x: Floats) -> None:
    for i in range(len(x)):
        out[i] += factor * x[i]


@kernel
def fill(out: Floats, value: float) -> None:
    for i in range(len(out)):
        out[i] = value


@kernel
def copy(out: Floats, x: Floats) -> None:
    for i in range(len(x)):
        out[i] = x[i]


@vector_kernel
def combine(out: Floats, factors: Floats, rows: Floats) -> None:
    """`out = factors @ rows`, four rows to a pass."""
    count = len(factors)
    fill(out, 0.0)
    for k in range(0, count - 3, 4):
        a, b, c, d = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
        for i in range(len(out)):
            out[i] += a * rows[k, i] + b * rows[k + 1, i] + c * rows[k + 2, i] + d * rows[k + 3, i]
    for k in range(count - count % 4, count):
        add_scaled(out, factors[k], rows[k])


@vector_kernel
def gram(out: Floats, rows: Floats) -> None:
    """`out = rows @ rows.T`, four products to a pass."""
    for k in range(len(rows)):
        whole = (k + 1) // 4 * 4
        for j in range(0, whole, 4):
            a = b = c = d = 0.0
            for i in range(rows.shape[1]):
                x = rows[k, i]
                a += x * rows[j, i]
                b += x * rows[j + 1, i]
                c += x * rows[j + 2, i]
                d += x * rows[j + 3, i]
            out[k, j], out[k, j + 1], out[k, j + 2], out[k, j + 3] = a, b, c, d
        for j in range(whole, k + 1):
            out[k, j] = dot(rows[k], rows[j])
        for j in range(k):
            out[j, k] = out[k, j]


@kernel
def cholesky(matrix: Floats) -> None:
    """Overwrite a positive definite matrix with its lower factor. Any other matrix ends with NaN in it."""
    for k in range(len(matrix)):
        row = matrix[k]
        for j in range(k):
            row[j] = (row[j] - dot(row[:j], matrix[j])) / matrix[j, j]
        pivot = row[k] - dot(row[:k], row)
        row[k] = math.sqrt(pivot) if pivot > 0 else math.nan
        fill(row[k + 1 :], 0.0)


@kernel
def solve_lower(factor: Floats, x: Floats) -> None:
    for k in range(len(x)):
        x[k] = (x[k] - dot(x[:k], factor[k])) / factor[k, k]


@kernel
def solve_upper(factor: Floats, x: Floats) -> None:
    """Solve with the transpose of a lower factor, in place."""
    for k in range(len(x) - 1, -1, -1):
        x[k] /= factor[k, k]
        add_scaled(x, -x[k], factor[k, :k])


@kernel
def invert(inverse: Floats, root: Floats, matrix: Floats) -> None:
    """Invert a positive definite matrix, which is spent; `inverse = root @ root.T`, with `root` upper triangular."""
    cholesky(matrix)
    for k in range(len(matrix)):
        fill(root[k], 0.0)
        root[k, k] = 1.0
        solve_lower(matrix, root[k])
    gram(inverse, root)


@vector_kernel
def toggle(matrix: Floats, size: int, k: int) -> None:
    """The sweep operator, on the leading `size` rows and columns: integrate cell `k` out of a precision, or back in.

    With the set Z out and K in, the KK block is K's own precision, minus the ZZ block is Z's covariance given K,
    and minus the ZK block holds the coefficients of Z's mean given K.
    """
    inverse = 1 / matrix[k, k]
    for i in range(size):
        if i != k:
            factor = matrix[i, k] * inverse
            for j in range(size):
                matrix[i, j] -= factor * matrix[k, j]
    for i in range(size):
        matrix[k, i] *= abs(inverse)
        matrix[i, k] = matrix[k, i]
    matrix[k, k] = -inverse
