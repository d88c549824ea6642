"""A small symmetric system for each day, solved for all the days at once.

The entries are separate vectors over the days, so XLA fuses the elimination, and no library is
called once a day.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from svjax.numerics.recursions import Path

Packed = Float[Array, "pairs n"]  # the lower triangle, row by row
Vector = list[Path]


def pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each packed entry."""
    return np.tril_indices(size)


def outer(vectors: Float[Array, "*batch k"]) -> Float[Array, "*batch pairs"]:
    rows, columns = pairs(vectors.shape[-1])
    return vectors[..., rows] * vectors[..., columns]


def positions(size: int) -> np.ndarray:
    """Where each entry of the whole matrix is packed."""
    found = np.zeros((size, size), np.int32)
    found[pairs(size)] = found.T[pairs(size)] = np.arange(size * (size + 1) // 2)
    return found


class Factored(NamedTuple):
    """The matrix as lower * diag(1 / inverse) * lower', where lower has ones on its diagonal."""

    lower: list[Vector]
    inverse: Vector

    @classmethod
    def of(cls, packed: Packed | Vector, size: int) -> "Factored":
        rows = [[packed[index] for index in row[: i + 1]] for i, row in enumerate(positions(size))]
        # Rounding must not take a pivot to zero or below.
        least = [jnp.finfo(row[-1].dtype).eps * jnp.abs(row[-1]) for row in rows]
        inverse = []
        for j in range(size):
            inverse.append(1 / jnp.maximum(rows[j][j], least[j]))
            column = {i: rows[i][j] for i in range(j + 1, size)}
            for i in range(j + 1, size):
                rows[i][j] = rows[i][j] * inverse[j]
                for k in range(j + 1, i + 1):
                    rows[i][k] = rows[i][k] - rows[i][j] * column[k]
        return cls(rows, inverse)

    def forward(self, vector: Array | Vector) -> Vector:
        solved: Vector = []
        for i, row in enumerate(self.lower):
            solved.append(vector[i] - sum(row[j] * solved[j] for j in range(i)))
        return solved

    def form(self, left: Vector, right: Vector) -> Path:
        """a' inverse(matrix) b, for a and b after `forward`."""
        terms = [a * b * scale for a, b, scale in zip(left, right, self.inverse, strict=True)]
        return sum(terms[1:], terms[0])

    def draw(self, score: Array, normals: Array) -> Float[Array, "k n"]:
        """From the normal law with this matrix as its precision, and this score."""
        parts = zip(self.forward(score), self.inverse, normals, strict=True)
        x = [value * scale + jnp.sqrt(scale) * normal for value, scale, normal in parts]
        for i in reversed(range(len(x))):
            x[i] = x[i] - sum(self.lower[j][i] * x[j] for j in range(i + 1, len(x)))
        return jnp.stack(x)
