import numpy as np
from numpy.testing import assert_allclose

from spartucker.linalg import orthonormal


def test_dependent_columns_with_equal_rows_go_in_few_rounds(monkeypatch):
    rounds, factorize = [], orthonormal.triangular_factor
    monkeypatch.setattr(
        orthonormal, "triangular_factor", lambda x: rounds.append(1) or factorize(x)
    )
    tall = np.repeat(np.random.default_rng(0).normal(size=(2, 7)), [1, 100_000], axis=0)
    basis = orthonormal.orthonormalize(tall.copy())
    assert_allclose(basis.T @ basis, np.eye(2), atol=1e-10)
    assert_allclose(basis @ (basis.T @ tall), tall, atol=1e-9)
    assert len(rounds) < 10
