"""Small dense linear algebra for the kernels.

BLAS is not used: its rounding varies with shapes and thread counts, and a monitor's output must not.
"""

from __future__ import annotations

import math

import numpy as np

from csm_stream.model.compiling import Floats, inlined_kernel, kernel, vector_kernel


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
def _four_dots(x: Floats, rows: Floats, j: int, first: int, stop: int) -> tuple[float, float, float, float]:
    """The products of `x` with four rows from the `j`-th on, over some columns."""
    a = b = c = d = 0.0
    for i in range(np.uint64(first), np.uint64(stop)):
        a += x[i] * rows[j, i]
        b += x[i] * rows[j + 1, i]
        c += x[i] * rows[j + 2, i]
        d += x[i] * rows[j + 3, i]
    return a, b, c, d


@vector_kernel
def whiten(white: Floats, products: Floats, x: Floats, root: Floats) -> None:
    """`white = x @ root` and `products = root @ white`, for an upper triangular `root`."""
    size = len(x)
    whole = size - size % 4
    fill(white, 0.0)
    for k in range(0, whole, 4):
        a, b, c, d = x[k], x[k + 1], x[k + 2], x[k + 3]
        for i in range(np.uint64(_aligned(k, size)), np.uint64(size)):
            white[i] += a * root[k, i] + b * root[k + 1, i] + c * root[k + 2, i] + d * root[k + 3, i]
    for k in range(whole, size):
        for i in range(k, size):
            white[i] += x[k] * root[k, i]
    for k in range(0, whole, 4):
        products[k], products[k + 1], products[k + 2], products[k + 3] = _four_dots(
            white, root, k, _aligned(k, size), size
        )
    for k in range(whole, size):
        products[k] = dot(white[k:], root[k, k:])


@inlined_kernel
def _aligned(k: int, size: int) -> int:
    """A start at or before `k` that leaves whole vectors: a few zeros more cost less than a scalar remainder."""
    return max(size - (size - k + 7) // 8 * 8, 0)


@vector_kernel
def _eight_dots(out: Floats, rows: Floats, k: int, j: int, first: int, stop: int) -> None:
    """Two rows from the `k`-th, times four from the `j`-th: each number that is loaded is used several times."""
    a = b = c = d = e = f = g = h = 0.0
    for i in range(np.uint64(first), np.uint64(stop)):
        x, y = rows[k, i], rows[k + 1, i]
        a, b, c, d = a + x * rows[j, i], b + x * rows[j + 1, i], c + x * rows[j + 2, i], d + x * rows[j + 3, i]
        e, f, g, h = e + y * rows[j, i], f + y * rows[j + 1, i], g + y * rows[j + 2, i], h + y * rows[j + 3, i]
    out[k, j], out[k, j + 1], out[k, j + 2], out[k, j + 3] = a, b, c, d
    out[k + 1, j], out[k + 1, j + 1], out[k + 1, j + 2], out[k + 1, j + 3] = e, f, g, h


@kernel
def gram(out: Floats, rows: Floats, triangular: bool) -> None:
    """`out = rows @ rows.T`. If `rows` is upper `triangular`, its zeros are skipped."""
    count, length = rows.shape
    for j in range(0, count, 4):
        for k in range(j, count, 2):
            first = _aligned(k, length) if triangular else 0
            if j + 4 <= count and k + 2 <= count:
                _eight_dots(out, rows, k, j, first, length)
                continue
            for a in range(k, min(k + 2, count)):
                for b in range(j, min(j + 4, count)):
                    out[a, b] = dot(rows[a, first:], rows[b, first:])
    for k in range(count):
        for j in range(k):
            out[j, k] = out[k, j]


@kernel
def cholesky(matrix: Floats) -> None:
    """Overwrite a positive definite matrix with its lower factor. Any other matrix ends with NaN in it."""
    size = len(matrix)
    for k in range(size):
        row, whole = matrix[k], size - (size - k - 1) % 4
        pivot = row[k] - dot(row[:k], row)
        row[k] = math.sqrt(pivot) if pivot > 0 else math.nan
        fill(row[k + 1 :], 0.0)
        for j in range(k + 1, whole, 4):
            products = _four_dots(row, matrix, j, 0, k)
            for i in range(4):
                matrix[j + i, k] = (matrix[j + i, k] - products[i]) / row[k]
        for j in range(whole, size):
            matrix[j, k] = (matrix[j, k] - dot(row[:k], matrix[j])) / row[k]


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
        root[k, k], whole = 1 / matrix[k, k], k - k % 4
        for j in range(0, whole, 4):
            products = _four_dots(matrix[k], root, j, j, k)
            for i in range(4):
                root[j + i, k] = -products[i] * root[k, k]
        for j in range(whole, k):
            root[j, k] = -dot(matrix[k, j:k], root[j, j:k]) * root[k, k]
    gram(inverse, root, True)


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
