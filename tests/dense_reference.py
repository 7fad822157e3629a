"""Tucker arithmetic in plain dense NumPy, and small tensors to try it on."""

import numpy as np
import sparse

SP_METHODS = ("sp-sthosvd", "sp-hosvd", "sp-hooi")
KINDS = ("normal", "counts", "binary", "diagonal", "blocks", "low rank", "rank 1", "single", "zero")


def unfold(array, mode):
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def expand(core, factors):
    array = core.todense() if isinstance(core, sparse.COO) else core
    for mode, factor in enumerate(factors):
        array = np.moveaxis(np.tensordot(np.asarray(factor), array, (1, mode)), 0, mode)
    return array


def true_error(array, result):
    peak = np.abs(array).max() or 1.0
    core, factors = result
    missed = np.linalg.norm(array / peak - expand(core, factors) / peak)
    return missed / (np.linalg.norm(array / peak) or 1.0)


def leading_vectors(matrix, rank):
    return np.linalg.svd(matrix, full_matrices=False).U[:, :rank]


def hosvd(array, rank, *, sequential, order=None):
    core, factors = array, [np.eye(size) for size in array.shape]
    for mode in order or range(array.ndim):
        factors[mode] = leading_vectors(unfold(core if sequential else array, mode), rank)
        core = expand(array, [factor.T for factor in factors])
    return core, factors


def hooi(array, rank, sweeps=60):
    _, factors = hosvd(array, rank, sequential=True)
    for mode in list(range(array.ndim)) * sweeps:
        factors[mode] = np.eye(array.shape[mode])
        projected = expand(array, [factor.T for factor in factors])
        factors[mode] = leading_vectors(unfold(projected, mode), rank)
    return expand(array, [factor.T for factor in factors]), factors


def low_rank(shape, rank, seed=0, noise=0.0):
    random = np.random.default_rng(seed)
    factors = [random.normal(size=pair) for pair in zip(shape, rank, strict=True)]
    array = expand(random.normal(size=rank), factors)
    return array + noise * array.std() * random.normal(size=shape)


def with_spectrum(rows, columns, values, seed=0):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=(n, len(values)))).Q for n in (rows, columns))
    return left * values @ right.T


def uneven(shape, seed=0, noise=0.7):
    """Positive values of a few groups, most of them small: a tensor that is worth sampling."""
    random = np.random.default_rng(seed)
    factors = [random.lognormal(0, 1, (n, 3)) * (random.random((n, 3)) < 0.5) for n in shape]
    core = np.zeros((3,) * len(shape))
    np.fill_diagonal(core, 1)
    return expand(core, factors) * random.lognormal(0, noise, shape)


def hilbert(*shape):
    return 1 / (np.indices(shape).sum(axis=0) + len(shape))


def sample(kind, shape, seed=0):
    random = np.random.default_rng(seed)
    array = np.zeros(shape)
    if kind == "normal":
        array = random.normal(size=shape) * (random.random(shape) < random.uniform(0.1, 1.3))
    elif kind == "counts":
        array += random.poisson(0.4, shape)
    elif kind == "binary":
        array += random.random(shape) < random.uniform(0.03, 0.5)
    elif kind == "diagonal":
        array[tuple(random.permutation(size)[: min(shape)] for size in shape)] = 1
    elif kind == "blocks":
        groups = np.indices(shape) % 3
        array += (groups == groups[0]).all(axis=0)
    elif kind in ("low rank", "rank 1"):
        array = low_rank(shape, [2 if kind == "low rank" else 1] * len(shape), seed)
    elif kind == "single":
        array[tuple(random.integers(shape))] = -3
    return array


def shuffled(array, seed=0):
    """The nonzeros as a sparse.COO, in random order."""
    coords = np.random.default_rng(seed).permutation(np.argwhere(array)).T
    return sparse.COO(coords, array[tuple(coords)], array.shape, sorted=True, has_duplicates=False)


def assert_sound(array, result):
    """What holds for every result of `compress`."""
    assert result.shape == array.shape
    error = true_error(array, result)
    assert abs(result.relative_error - error) <= 1e-8 * error + 1e-11, (result, error)
    if result.method in SP_METHODS:
        assert all(np.all(np.diff(rows) > 0) for rows in result.selected)
        np.testing.assert_array_equal(result.core.todense(), array[np.ix_(*result.selected)])
        assert error <= 1 + 1e-9 or result.parameters["refit"] == 0
    else:
        for factor in result.factors:
            np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-12)
        projected = expand(array, [factor.T for factor in result.factors])
        np.testing.assert_allclose(result.core, projected, atol=1e-10 * np.abs(array).max())
