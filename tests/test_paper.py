"""The paper's published results, with true errors from dense NumPy."""

import math

import pytest

from data_scripts.hilbert import hilbert
from data_scripts.paper import ORTHOGONAL, on_faces, on_hilbert


@pytest.fixture(scope="module")
def faces(shared_data):
    return on_faces.load_faces(shared_data)


@pytest.fixture(scope="module")
def hilbert_25():
    return hilbert(25)


@pytest.mark.parametrize("side", on_hilbert.PAPER_RANKS)
@pytest.mark.parametrize("column", range(len(on_hilbert.TOLERANCES)))
def test_adaptive_hilbert_ranks_are_at_most_the_papers(side, column):
    tolerance = on_hilbert.TOLERANCES[column]
    rank, error = on_hilbert.adaptive(side, tolerance)
    assert max(rank) <= on_hilbert.PAPER_RANKS[side][column]
    assert error <= tolerance


@pytest.mark.parametrize("tolerance", on_faces.PAPER_TABLE)
def test_sthosvd_gives_the_papers_errors_on_the_faces(faces, tolerance):
    rank, _, published = on_faces.PAPER_TABLE[tolerance]
    _, error = on_faces.rank_and_error(faces, "sthosvd", rank=rank)
    assert round(error, 4) == published


@pytest.mark.parametrize("tolerance", on_faces.PAPER_TABLE)
def test_adaptive_core_of_the_faces_is_within_a_tenth_of_the_papers(faces, tolerance):
    rank, error = on_faces.rank_and_error(faces, "r-sthosvd", tol=tolerance)
    assert error <= tolerance
    assert math.prod(rank) <= 1.1 * math.prod(on_faces.PAPER_TABLE[tolerance][0])


def test_orthogonal_methods_agree_on_hilbert_down_to_rounding_and_within_the_bound(hilbert_25):
    ranks = [4, 12]
    for rank, bound in zip(ranks, on_hilbert.error_bounds(hilbert_25, ranks), strict=True):
        errors = {
            method: on_hilbert.mean_error(hilbert_25, method, rank, seeds=2)
            for method in ORTHOGONAL
        }
        assert errors == pytest.approx(dict.fromkeys(errors, errors["hosvd"]), rel=0.05, abs=0)
        assert max(errors["r-hosvd"], errors["r-sthosvd"]) <= bound
    assert max(errors.values()) < 1e-12
