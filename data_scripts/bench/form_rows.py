"""The rows that compress a large matrix from each of its forms, under a budget.

The time is that of reading. The rest of the run only has to keep to the budget.
"""

from collections.abc import Iterator
from functools import partial

from data_scripts.bench.inputs import SavedMatrix
from data_scripts.bench.row import Row
from data_scripts.matrix_forms import FORMS, Form

_ENTRIES = 50_000_000
_LINEAR = 4.4  # times as long for four times the entries, with a tenth for noise


def _sizes(name: str, form: Form) -> Iterator[Row]:
    row = partial(
        Row,
        section="forms",
        title=form.title,
        arguments=f"--rank 2 {form.options}",
        memory="512MB",
        clock="reading",
        once=True,
        runs_at="full size",
    )
    quarter = f"form-{name}-quarter"
    yield row(quarter, input=SavedMatrix(name, _ENTRIES // 4), column="12.5 million entries")
    yield row(
        f"form-{name}",
        input=SavedMatrix(name, _ENTRIES),
        column="50 million entries",
        against=quarter,
        limits={"ratio": _LINEAR},
    )


FORM_ROWS = [row for name, form in FORMS.items() for row in _sizes(name, form)]
