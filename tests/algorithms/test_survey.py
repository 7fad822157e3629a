import numpy as np
import pytest
from numpy.testing import assert_allclose

from dense_reference import low_rank, sample, unfold
from spartucker import compress
from spartucker.api.engine import survey_ranks
from spartucker.api.inputs import open_tensor
from spartucker.options import ReadOptions
from spartucker.runtime.job import Job
from spartucker.sizes import model_bytes


def survey_of(source, max_rank=32):
    with Job() as job:
        return survey_ranks(open_tensor(source, ReadOptions(), job), max_rank, 0)


def test_table_stops_at_the_rank_of_the_data_and_has_its_spectra():
    array = low_rank((20, 15, 10), (4, 4, 4))
    survey = survey_of(array)
    assert [row.rank for row in survey.rows] == [(rank,) * 3 for rank in (1, 2, 3, 4)]
    assert [row.exact for row in survey.rows] == [False, False, False, True]
    assert model_bytes(survey.shape, survey.rows[1].rank) == 8 * (8 + 2 * 45)
    assert not survey.little_structure
    for mode, spectrum in enumerate(survey.spectra):
        values = np.linalg.svdvals(unfold(array, mode))[:4]
        assert_allclose(spectrum, values / np.linalg.norm(array))


def test_noise_has_little_structure():
    assert survey_of(sample("normal", (30, 30, 30)), max_rank=4).little_structure


def test_zeros_have_one_row():
    assert [row[:2] for row in survey_of(np.zeros((4, 5))).rows] == [((1, 1), 0)]


def test_estimates_are_near_what_compressing_gives(shared_data):
    (path,) = (shared_data / "real").glob("enron-people.tns*")
    survey = survey_of(path)
    for row in survey.rows[::2]:
        result = compress(path, row.rank, method=survey.method)
        assert row.relative_error == pytest.approx(result.relative_error, abs=0.02)
