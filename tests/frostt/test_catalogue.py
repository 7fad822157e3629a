import json
import math

import pytest

from spartucker.errors import OptionError
from spartucker.frostt.catalogue import catalogue, look_up


def test_the_addresses_are_those_that_frostt_lists(shared_data):
    published = json.loads((shared_data / "frostt.json").read_text()).values()
    expected = {tensor["url"] for entry in published for tensor in entry["tensors"]}
    expected |= {url for entry in published for url in entry["labels"]}
    assert {file.url for listing in catalogue() for file in listing.files()} == expected


def test_the_shapes_and_counts_are_those_that_frostt_lists(shared_data):
    published = json.loads((shared_data / "frostt.json").read_text()).values()
    expected = {
        entry["tensors"][0]["url"]: (entry["shape"], entry["nnz"])
        for entry in published
        if "shape" in entry
    }
    assert {each.url: (each.shape, each.nnz) for each in catalogue() if each.shape} == expected


def test_the_figures_are_possible():
    for listing in catalogue():
        if listing.shape:
            assert len(listing.shape) >= 3
            assert max(listing.shape) <= listing.nnz <= math.prod(listing.shape)
            assert len(listing.labels) in (0, len(listing.shape))


def test_no_two_files_share_a_path():
    paths = [file.path for listing in catalogue() for file in listing.files()]
    assert len(set(paths)) == len(paths)


def test_a_data_set_gives_each_of_its_tensors_once():
    found = look_up(["Flickr", "flickr-3d", "nips"])
    assert [listing.name for listing in found] == ["flickr-4d", "flickr-3d", "nips"]


@pytest.mark.parametrize(("name", "hint"), [("uber", "uber-pickups"), ("enorn", "enron")])
def test_an_unknown_name_gets_a_suggestion(name, hint):
    with pytest.raises(OptionError, match=f"did you mean {hint}"):
        look_up([name])
