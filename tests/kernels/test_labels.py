import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from spartucker.readers.tables.vocabulary import Vocabulary


def check(batches):
    vocabulary, plain = Vocabulary(), {}
    for batch in batches:
        numbers, _ = vocabulary.number(pa.array(["cut off", *batch], pa.string())[1:])
        assert numbers.tolist() == [plain.setdefault(text, len(plain)) for text in batch]
    assert vocabulary.strings().to_pylist() == list(plain)


@settings(max_examples=40)
@given(st.lists(st.lists(st.text("a\0é", max_size=18)), max_size=4))
def test_strings_are_numbered_as_a_dict_numbers_them(batches):
    check(batches)


def test_the_table_and_its_text_grow():
    labels = [f"{at:0{at % 20}}" for at in range(6000)]
    check([labels[::2], ["x" * 100_000], labels])
