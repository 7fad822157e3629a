"""Methods that start on some of the fibres, where the values are too even to sample entries."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dense_reference import assert_sound, expand, shuffled
from spartucker import compress
from spartucker.api.inputs import open_tensor
from spartucker.options import ReadOptions
from spartucker.runtime.job import Job
from spartucker.tensors import block, sample, sparse

OPTIONS = [{}, {"method": "hooi"}, {"method": "hooi", "sweeps": 3}]


@pytest.fixture(autouse=True)
def large(monkeypatch):
    monkeypatch.setattr(sparse, "_LEAST_COARSE", 0)
    monkeypatch.setattr(sparse, "_LEAST_ROWS", 0)
    monkeypatch.setattr(sample, "_FIBRES", 400)


@pytest.fixture
def both(monkeypatch):
    def cold_and_warm(array, **options):
        for least in (array.size, 0):
            monkeypatch.setattr(sample, "_LEAST_FIBRES", least)
            yield compress(shuffled(array), 3, **options)

    return cold_and_warm


def rates(seed=0):
    rng = np.random.default_rng(seed)
    core = np.zeros((3, 3, 3))
    core[range(3), range(3), range(3)] = 3, 2, 2
    return expand(core, [rng.random((size, 3)) ** 3 for size in (40, 50, 120)]) + 0.05


def binary(seed=0):
    return (np.random.default_rng(seed).poisson(rates(seed)) > 0).astype(float)


def test_the_mean_gram_matrix_of_samples_is_the_tensors(monkeypatch):
    monkeypatch.setattr(sample, "_LEAST_FIBRES", 0)
    array = binary()
    array[3, 4] *= 10
    with Job() as job:
        tensor = open_tensor(shuffled(array), ReadOptions(), job).tensor.unfold(2).tensor
        drawn = [sample.fibre_sample_of(tensor, seed) for seed in range(64)]
        assert all(200 < each.fibre_count < 500 for each in drawn)
        columns = [each.to_coo().todense().reshape(-1, 120) for each in drawn]
    assert all((each[3 * 50 + 4] == array[3, 4]).all() for each in columns)
    gram = array.reshape(-1, 120).T @ array.reshape(-1, 120)
    misses = [each.T @ each - gram for each in columns]
    assert np.linalg.norm(np.mean(misses, axis=0)) < np.linalg.norm(misses[0]) / 4


@pytest.mark.parametrize("options", OPTIONS)
def test_a_sample_costs_little_accuracy_and_the_error_is_the_tensors(both, options):
    excesses = []
    for seed in range(5):
        cold, warm = both(array := binary(seed), **options)
        assert_sound(array, warm)
        excesses.append(warm.relative_error - cold.relative_error)
    assert np.count_nonzero(excesses) == 5
    assert np.median(excesses) < 0.002


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_the_draw_depends_on_neither_blocks_nor_units(both, monkeypatch, options, scale):
    _, first = both(binary(), threads=1, **options)
    monkeypatch.setattr(block, "_MOST_ENTRIES", 3000)
    _, second = both(binary() * scale, threads=3, **options)
    assert_allclose(second[...] / scale, first[...], atol=1e-5)


@pytest.mark.parametrize("options", OPTIONS)
def test_a_tensor_of_nearly_low_rank_is_not_left_to_a_sample(both, options):
    cold, warm = both(rates(), **options)
    assert_array_equal(warm.todense(), cold.todense())


@pytest.mark.parametrize(
    "options", [{"refit": 0}, {"power_iters": 0}, {"method": "sp-hosvd"}, {"method": "r-sthosvd"}]
)
def test_the_papers_variants_never_sample(both, options):
    cold, warm = both(binary(), **options)
    assert_array_equal(warm.todense(), cold.todense())
