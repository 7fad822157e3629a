"""Writing and reading a result."""

from pathlib import Path
from typing import Any

import numpy as np

from spartucker.errors import StoreError
from spartucker.formats.locations import Location
from spartucker.formats.store.binsparse import is_ascending, write_coo
from spartucker.formats.store.chunks import write_array
from spartucker.formats.store.header import Reader, kind_of, write_header, write_labels
from spartucker.formats.store.lazy import LazyRows
from spartucker.formats.store.nodes import damaged, group_node, write_node
from spartucker.formats.store.target import staged_store
from spartucker.formats.store.verification import verify_nodes
from spartucker.tensors.identity import SMALL_IDENTITY, identity
from spartucker.tensors.result import Result


def write_result(
    result: Result, target: Location, *, force: bool = False, origin: dict[str, Any] | None = None
) -> None:
    """Store a result. `origin` says what it was made from, so that a batch can skip it."""
    with staged_store(target, force, "result") as folder:
        digests = _write_group(folder, "factors", stored_factors(result), np.dtype(np.float64))
        digests |= _write_core(folder, result.core)
        if result.selected is not None:
            selected = dict(enumerate(map(np.asarray, result.selected)))
            digests |= _write_group(folder, "selected", selected, np.dtype(np.int64))
        digests |= write_labels(folder, result.labels)
        facts = {
            "shape": result.shape,
            "rank": result.rank,
            "method": result.method,
            "parameters": result.parameters,
            "relative_error": float(result.relative_error),
            "error_is_bound": bool(result.error_is_bound),
            "source_nnz": int(result.source_nnz),
            "source_norm": float(result.source_norm),
            "core_nnz": result.core_nnz,
            "core_dtype": result.core.dtype.name,
            "uncompressed": result.uncompressed,
            "mode_names": result.mode_names,
            "warnings": result.warnings,
            "origin": origin,
            "digests": digests,
        }
        write_header(folder, "result", facts)


def read_result(path: Location, *, lazy: bool = False) -> Result:
    """Read and check a result. With `lazy`, factors and labels are read as they are indexed."""
    if (kind := kind_of(path)) in ("tensor", "array"):
        what = "a sparse tensor" if kind == "tensor" else "a dense array"
        raise StoreError(f"{path} holds {what} and not a result; `compress` makes one from it")
    store = Reader(path)
    header = store.header
    modes = range(len(header["shape"]))
    if not lazy:
        # The other arrays are checked as they are read; these only other readers need.
        identities = [f"factors/{mode}" for mode in header["uncompressed"]]
        spare = ["factors", "selected", "labels", "core/fill_value", *identities]
        verify_nodes(store, [name for name in spare if name in store])
    selected = None
    if "selected" in store:
        selected = [store.array(f"selected/{mode}").read() for mode in modes]
    return Result(
        core=_read_core(store),
        factors=[_read_factor(store, mode, lazy) for mode in modes],
        selected=selected,
        uncompressed=tuple(header["uncompressed"]),
        relative_error=float(header["relative_error"]),
        error_is_bound=header["error_is_bound"],
        method=header["method"],
        parameters=header["parameters"],
        source_nnz=header["source_nnz"],
        source_norm=float(header["source_norm"]),
        labels=store.labels(lazy=lazy),
        mode_names=store.mode_names(),
        warnings=tuple(header["warnings"]),
    )


def stored_factors(result: Result) -> dict[int, np.ndarray]:
    """Every factor but the large identities, by mode."""
    return {
        mode: factor
        for mode, factor in enumerate(result.factors)
        if mode not in result.uncompressed or factor.shape[0] <= SMALL_IDENTITY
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
        return identity(store.header["shape"][mode])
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
