"""Orthonormal bases of tall matrices, made in place.

Every step multiplies from the right, so it needs no second tall matrix and a zero row stays
exactly zero.
"""

import numpy as np

from spartucker.linalg.tall import inner, multiply, over_spans, update

EPSILON = float(np.finfo(np.float64).eps)

# A singular value below this share of the largest is rounding noise.
RANK_CUT = 5e-14

# A Gram matrix whose eigenvalues span less than this has a Cholesky factor as good as a QR's.
_GRAM_RANGE = 1e-10


def triangular_factor(tall: np.ndarray) -> np.ndarray:
    """The square R of a QR factorisation: by Cholesky where that is safe, else by Householder."""
    gram = inner(tall, tall)
    lengths = np.sqrt(np.diag(gram))
    if lengths.size and lengths.min() > 0:
        gram = gram / lengths / lengths[:, None]
        if np.linalg.eigvalsh(gram)[0] > _GRAM_RANGE:
            return np.linalg.cholesky(gram).T * lengths
    triangle = np.zeros_like(gram)
    for part in over_spans(lambda span: np.linalg.qr(tall[span], mode="r"), tall):
        triangle = np.asarray(np.linalg.qr(np.vstack([part, triangle]), mode="r"))
    return triangle


def orthonormalize(tall: np.ndarray) -> np.ndarray:
    """The Q of a QR factorisation, without the columns that depend on earlier ones.

    Each column keeps its place and counts by its own length, so weak directions survive beside
    strong ones.
    """
    cut = 8 * EPSILON
    while tall.shape[1]:
        triangle = triangular_factor(tall)
        lengths = np.linalg.norm(triangle, axis=0)
        if len(kept := _independent_columns(triangle, cut * lengths)) < len(lengths):
            tall = multiply(tall, np.eye(len(lengths))[:, kept])
            continue
        inverse = np.linalg.inv(triangle / lengths)
        tall = multiply(tall, inverse / lengths[:, None])
        if np.linalg.norm(inverse, 2) < 4:
            break
        # Equal rows get equal rounding errors, so a dependent column may stay so in every round.
        cut = min(1e4 * cut, 1e-4)
    return tall


def _independent_columns(triangle: np.ndarray, floors: np.ndarray) -> np.ndarray:
    kept = np.arange(len(floors))
    while (dependent := np.abs(np.diag(triangle)) <= floors[kept]).any():
        # The later diagonal entries mean nothing until the first such column is gone.
        kept = np.delete(kept, dependent.argmax())
        triangle = np.asarray(np.linalg.qr(np.delete(triangle, dependent.argmax(), axis=1), "r"))
    return kept


def range_basis(tall: np.ndarray, floor: float = 0.0, *, cut: float = RANK_CUT) -> np.ndarray:
    """An orthonormal basis of the range above `floor` and the relative `cut`, strongest first."""
    return orthonormalize(_whiten(tall, floor, cut))


def _whiten(tall: np.ndarray, floor: float, cut: float = RANK_CUT) -> np.ndarray:
    """Like `range_basis`, but the weaker a column, the less exactly orthogonal it is."""
    _, values, right = np.linalg.svd(triangular_factor(tall))
    kept = values > max(cut * values.max(initial=0), floor)
    return multiply(tall, right[kept].T / values[kept])


def deflate(tall: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Take from `tall` its part in the span of an orthonormal basis."""
    if basis.shape[1]:
        overlap = inner(basis, tall)
        update(lambda rows, known: np.subtract(rows, known @ overlap, out=rows), tall, basis)
    return tall


def complement(tall: np.ndarray, basis: np.ndarray, floor: float | None = None) -> np.ndarray:
    """Orthonormal columns for what `tall` adds to `basis`; only that above `floor`, if given."""
    tall = deflate(tall, basis)
    if not basis.shape[1]:
        return orthonormalize(tall) if floor is None else range_basis(tall, floor)
    tall = orthonormalize(tall) if floor is None else _whiten(tall, floor)
    # Scaling up a small remainder scales up its rounding errors along the basis too.
    tall = deflate(tall, basis)
    gram = inner(tall, tall)
    if np.linalg.eigvalsh(gram).min(initial=1) > 0.25:
        return multiply(tall, np.linalg.inv(np.linalg.cholesky(gram).T))
    return orthonormalize(deflate(range_basis(tall, 1e-4), basis))
