"""What the values of a header may be. A digest shows that they are as written, not by whom."""

import re
from collections.abc import Callable
from typing import Any

from spartucker.options.method import RESCALINGS
from spartucker.options.read import BIN_WIDTH, REPEATS

Rule = Callable[[Any], object]

_PERCENTAGE = re.compile(r"\d+(\.\d+)?(e-\d{1,3})?%")
_DTYPE = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64|96|128)")


def wrong_key(header: dict[str, Any], is_packed: bool) -> str | None:
    """The first key whose value no version writes. Unknown keys are passed over."""
    shape = header.get("shape")
    if not _list_of(_below(1 << 32))(shape) or not 0 < len(shape or ()) <= 32:
        return "shape"
    order = len(header["shape"])
    rules: dict[str, Rule] = {
        "format": lambda number: _below(1 << 32)(number) and number > 0,
        "kind": lambda kind: kind == "result" or (kind == "tensor" and not is_packed),
        "mode_names": _or_none(_list_of(_is_text, order)),
        "digests": lambda digests: isinstance(digests, dict),
    }
    if header.get("kind") == "tensor":
        rules |= {"nnz": _is_count, "dtype": _is_dtype}
    else:
        rules |= _RESULT | {"rank": _list_of(_below(1 << 32), order)}
        if isinstance(given := header.get("parameters"), dict) and given.get("missing"):
            rules |= _completed(header)
        rules |= _packed(header) if is_packed else _plain(order)
        rules |= {key: rule for key, rule in _recorded(order).items() if key in header}
    wrong = (key for key, rule in rules.items() if key not in header or not rule(header[key]))
    return next(wrong, None)


def _plain(order: int) -> dict[str, Rule]:
    return {"core_dtype": _is_dtype, "uncompressed": _list_of(_below(order))}


def _completed(header: dict[str, Any]) -> dict[str, Rule]:
    """A result with missing values is a dense core and a factor for every mode, and no more."""
    fit = _object(noise=_is_number, observations=_is_count)
    return {
        "parameters": lambda given: _RESULT["parameters"](given) and fit(given),
        "method": lambda method: (
            _is_text(method)
            and not (header.get("kept_nnz") or header.get("uncompressed"))
            and _list_of(bool)(header.get("rank"))
        ),
    }


def _recorded(order: int) -> dict[str, Rule]:
    """The keys that earlier releases did not write."""

    def is_field(field: Any) -> bool:
        match field:
            case [str(), str(kind), int()] | [str(), str(kind), int(), bool()]:
                return bool(kind)
        return False

    def are_bins(bins: Any) -> bool:
        modes = [str(mode) for mode in range(order)]
        return isinstance(bins, dict) and all(
            mode in modes and _is_text(width) and BIN_WIDTH.fullmatch(width)
            for mode, width in bins.items()
        )

    keys = {
        "kind": _is_text,
        "modes": _list_of(is_field),
        "values": _list_of(is_field),
        "index_base": _list_of(_below(2), order),
        "bins": are_bins,
        "options": _object(repeats=_or_none(REPEATS.__contains__)),
    }

    def is_reading(facts: Any) -> bool:
        if isinstance(facts, str):
            return bool(facts)
        return isinstance(facts, dict) and all(
            keys[key](facts[key]) for key in keys if key in facts
        )

    counts = dict.fromkeys(["listed_zeros", "remainders"], _is_count)
    return {
        "reading": is_reading,
        "sums": _list_of(_is_real, 2),
        "max_error": _is_number,
        "not_kept": _list_of(_is_text),
        **counts,
    }


def _packed(header: dict[str, Any]) -> dict[str, Rule]:
    def is_model_error(error: Any) -> bool:
        if not any(header["rank"]):
            return error is None
        return isinstance(error, list) and len(error) == 2 and _is_real(error[0])

    def counts_parts(parts: Any) -> bool:
        names = {f"blocks-{number}" for number in range(len(header["digests"]))}
        return (
            bool(_is_count(parts)) and parts == len(names) > 0 and names == set(header["digests"])
        )

    return dict.fromkeys(["kept_nnz", "model_bytes", "entry_bytes"], _is_count) | {
        "shape": all,
        "dtype": _is_dtype,
        "exact": _is_flag,
        "model_error": is_model_error,
        "parts": counts_parts,
        "origin": _or_none(_object(place=_is_text, options=_object())),
    }


def _below(limit: int) -> Rule:
    return lambda number: type(number) is int and 0 <= number < limit


def _list_of(rule: Rule, count: int | None = None) -> Rule:
    return lambda items: (
        isinstance(items, list) and count in (None, len(items)) and all(map(rule, items))
    )


def _or_none(rule: Rule) -> Rule:
    return lambda value: value is None or rule(value)


def _object(**rules: Rule) -> Rule:
    return lambda value: (
        isinstance(value, dict) and all(rule(value.get(key)) for key, rule in rules.items())
    )


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool)


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or bool(_is_count(value))


def _is_real(value: Any) -> bool:
    return _is_number(value) or value in ("Infinity", "-Infinity", "NaN")


def _is_bound(within: Any) -> bool:
    return bool(_PERCENTAGE.fullmatch(within)) if isinstance(within, str) else _is_number(within)


def _is_dtype(name: Any) -> bool:
    return isinstance(name, str) and _DTYPE.fullmatch(name) is not None


_is_count = _below(1 << 128)
# Of the parameters, those that a later run computes with.
_RESULT: dict[str, Rule] = {
    "relative_error": _is_real,
    "error_is_bound": _is_flag,
    "method": _is_text,
    "parameters": _object(
        size=_or_none(_is_number),
        error=_or_none(_is_number),
        tol=_or_none(lambda tol: _is_real(tol) or _list_of(_is_real)(tol)),
        order=_or_none(_list_of(_is_count)),
        within=_or_none(_is_bound),
        effort=_or_none(_is_text),
        sort_by=_or_none(_is_count),
        rescale=_or_none(RESCALINGS.__contains__),
        holdout_rmse=_or_none(_is_real),
        baseline_rmse=_or_none(_is_real),
        appends=_or_none(_is_count),
    ),
    "source_nnz": _is_count,
    "source_norm": _is_real,
    "core_nnz": _is_count,
    "warnings": _list_of(_is_text),
    "origin": _or_none(_object()),
}
