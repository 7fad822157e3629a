"""Errors on real tensors, against those of independent implementations."""

import pytest

from spartucker import compress

# The rank, the most that the default method may leave, and the error of SPLATT's HOOI.
REFERENCE = {
    "enron-inbox": (10, 0.385, 0.3688),
    "uber-apr-jun": (10, 0.87, 0.8410),
    "nyc-flights": (6, 0.865, 0.8291),
    "fb15k-237": (20, 0.968, 0.9005),
    "codex-m": (20, 0.85, 0.8287),
    "enron-people": (20, 0.595, 0.5520),
}
SMALLER = list(REFERENCE)[1:]


@pytest.fixture
def error(shared_data):
    def at_reference_rank(name, **options):
        (path,) = (shared_data / "real").glob(f"{name}.tns*")
        return compress(path, REFERENCE[name][0], **options).relative_error

    return at_reference_rank


@pytest.mark.parametrize(
    ("name", "seed"), [("enron-inbox", 0), *((name, seed) for name in SMALLER for seed in range(3))]
)
def test_default_error(error, name, seed):
    assert error(name, seed=seed) <= REFERENCE[name][1]


@pytest.mark.parametrize(("method", "margin"), [("hooi", 0.003), ("sp-hooi", 0.025)])
@pytest.mark.parametrize("name", SMALLER)
def test_hooi_is_near_the_reference(error, name, method, margin):
    assert error(name, method=method) == pytest.approx(REFERENCE[name][2], abs=margin)


def test_published_variant_is_worse_than_storing_nothing(error):
    assert error("enron-people", oversample=0, power_iters=0, refit=0) > 1
