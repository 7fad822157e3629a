"""Format 1: a model in full precision, as plain Zarr arrays."""

from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from spartucker.files.locations import Location
from spartucker.store.binsparse import is_ascending, write_coo
from spartucker.store.chunks import write_array
from spartucker.store.header import Reader, write_header, write_labels
from spartucker.store.lazy import LazyRows
from spartucker.store.nodes import damaged, group_node, write_node
from spartucker.store.result import StoredResult
from spartucker.store.target import staged_store
from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.identity import SMALL_IDENTITY
from spartucker.tensors.losses import APPROXIMATE
from spartucker.tensors.reading import Reading
from spartucker.tensors.record import Record, RecordedModel


def write_result(
    result: RecordedModel,
    target: Location,
    *,
    force: bool = False,
    origin: dict[str, Any] | None = None,
    check: Callable[[], None] = lambda: None,
) -> None:
    """Store a result. `origin` says what it was made from, so that a batch can skip it."""
    form = result.form
    with staged_store(target, force, "result", check) as folder:
        digests = _write_group(folder, "factors", stored_factors(result), np.dtype(np.float64))
        digests |= _write_core(folder, form.core)
        if form.all_selected is not None:
            selected = dict(enumerate(map(np.asarray, form.all_selected)))
            digests |= _write_group(folder, "selected", selected, np.dtype(np.int64))
        digests |= write_labels(folder, result.record.labels)
        facts = record_facts(result.record, len(result.form.shape)) | {
            "shape": form.shape,
            "rank": form.rank,
            "core_nnz": form.core_nnz,
            "core_dtype": form.core.dtype.name,
            "uncompressed": form.uncompressed,
            "origin": origin,
            "digests": digests,
        }
        write_header(folder, "result", facts)


def read_model(store: Reader, lazy: bool) -> StoredResult:
    """Read and check a result. With `lazy`, factors and labels are read as they are indexed."""
    header = store.header
    modes = range(len(header["shape"]))
    if not lazy:
        # The other arrays are checked as they are read; these only other readers need.
        identities = [f"factors/{mode}" for mode in header["uncompressed"]]
        spare = ["factors", "selected", "labels", "core/fill_value", *identities]
        store.verify([name for name in spare if name in store])
    selected = None
    if "selected" in store:
        selected = [store.array(f"selected/{mode}").read() for mode in modes]
    factors = [_read_factor(store, mode, lazy) for mode in modes]
    form = Decomposition.of(_read_core(store), factors, selected, header["uncompressed"])
    return StoredResult(plain_model=form, record=read_record(store, lazy))


def record_facts(record: Record, order: int, is_exact: bool = False) -> dict[str, Any]:
    """What a header holds of a record: all but the labels."""
    facts = {name: fact for name, fact in vars(record).items() if name not in ("labels", "reading")}
    facts = {
        name: fact
        for name, fact in facts.items()
        if fact is not None or name not in ("sums", "max_error")
    }
    if record.reading is None:
        return {name: fact for name, fact in facts.items() if name != "not_kept"}
    return facts | {"reading": record.reading.to_json(order), "not_kept": record.losses(is_exact)}


def read_record(store: Reader, lazy: bool) -> Record:
    """A store's record. With `lazy`, labels are read as they are indexed."""
    facts: dict[str, Any] = {each.name: store.header.get(each.name) for each in fields(Record)}
    facts |= {name: float(facts[name]) for name in ("relative_error", "source_norm")}
    facts.update(labels=store.labels(lazy=lazy), warnings=tuple(facts["warnings"]))
    if facts["reading"] is not None:
        facts["reading"] = Reading.from_json(facts["reading"], len(store.header["shape"]))
    facts["sums"] = facts["sums"] and tuple(map(float, facts["sums"]))
    facts["not_kept"] = tuple(each for each in facts["not_kept"] or () if each != APPROXIMATE)
    return replace(Record(**facts), mode_names=store.mode_names())


def stored_factors(result: RecordedModel) -> dict[int, np.ndarray]:
    """Every factor but the large identities, by mode."""
    return {
        mode: factor
        for mode, factor in enumerate(result.form.all_factors)
        if mode not in result.form.uncompressed or factor.shape[0] <= SMALL_IDENTITY
    }


def _write_group(
    folder: Path, group: str, arrays: dict[int, np.ndarray], dtype: np.dtype
) -> dict[str, str]:
    digests = {group: write_node(folder / group, group_node({}))}
    for mode, array in arrays.items():
        digests[f"{group}/{mode}"] = write_array(folder / group / str(mode), array, dtype)
    return digests


def _write_core(folder: Path, core: Any) -> dict[str, str]:
    if isinstance(core, np.ndarray):
        dtype = np.dtype(np.float64) if core.dtype.itemsize > 8 else core.dtype
        return {"core": write_array(folder / "core", core, dtype)}
    coords, values = core.coords.T, core.data
    if not is_ascending(coords):
        order = np.lexsort(core.coords[::-1])
        coords, values = coords[order], values[order]
    descriptor, digests = write_coo(
        folder / "core", [(coords, values)], core.shape, len(values), core.dtype
    )
    group = write_node(folder / "core", group_node({"binsparse": descriptor}))
    return {"core": group} | {f"core/{name}": digest for name, digest in digests.items()}


def _read_factor(store: Reader, mode: int, lazy: bool) -> Any:
    if mode in store.header["uncompressed"]:
        return None
    array = store.array(f"factors/{mode}")
    return LazyRows(array) if lazy else array.read()


def _read_core(store: Reader) -> Any:
    rank, dtype = tuple(store.header["rank"]), store.header["core_dtype"]
    if store.node("core")["node_type"] == "array":
        return store.array("core").read().astype(dtype, copy=False)

    import sparse

    values = store.array("core/values").read().astype(dtype, copy=False)
    coords = np.empty((len(rank), len(values)), np.intp)
    for mode in range(len(rank)):
        coords[mode] = store.array(f"core/indices_{mode}").read()
    # These flags spare `sparse` a linear index, which may overflow, but skip its checks too.
    inside = not len(values) or (coords.min() >= 0 and (coords.max(axis=1) < rank).all())
    if not inside or not is_ascending(coords.T):
        raise damaged(store.location, "the core's indices are out of bounds or out of order")
    return sparse.COO(coords, values, shape=rank, sorted=True, has_duplicates=False)
