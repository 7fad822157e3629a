"""Write one generated matrix of counts in each form that the readers of matrices stream.

A row has 50 entries among 20,000 columns. A grid has 250 columns, so that its file stays small.
"""

import tarfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from spartucker.errors import import_optional

ROW_LENGTH, _WIDTH, _GRID_WIDTH, _MOST_COUNT, _BATCH = 50, 20_000, 250, 8, 10_000
_BANNER = "%%MatrixMarket matrix coordinate integer general\n"


class Form(NamedTuple):
    """A way to save a matrix."""

    title: str
    suffix: str
    write: Callable[[Path, int], None]  # so many rows
    options: str = ""  # that it is read with


def _batches(rows: int, width: int = _WIDTH) -> Iterator[tuple[np.ndarray, ...]]:
    """The row numbers, ascending columns and counts of some rows, in arrays of one shape."""
    random, gap = np.random.default_rng(0), width // ROW_LENGTH
    for first in range(0, rows, _BATCH):
        numbers, places = np.indices((min(_BATCH, rows - first), ROW_LENGTH))
        columns = places * gap + random.integers(gap, size=places.shape)
        yield first + numbers, columns, 1 + random.integers(_MOST_COUNT, size=places.shape)


def _text(head: str, entry: str, end: str, path: Path, rows: int, top: str = "") -> None:
    """Each row is a head, its entries and an end. An @ in them stands for the row's number."""
    counts = range(1, _MOST_COUNT + 1)
    spelled = [[entry.format(at, at + 1, count) for count in counts] for at in range(_WIDTH)]
    table = np.array(spelled, object)
    with path.open("w") as file:
        file.write(top)
        for numbers, columns, values in _batches(rows):
            for number, row in zip(numbers[:, 0], table[columns, values - 1].tolist(), strict=True):
                file.write(f"{head}{''.join(row)}{end}".replace("@", str(number + 1)))


def _market(path: Path, rows: int, banner: str = "") -> None:
    _text("", "{1} @ {2}\n", "", path, rows, f"{banner}{_WIDTH} {rows} {rows * ROW_LENGTH}\n")


def _grid(path: Path, rows: int) -> None:
    with path.open("wb") as file:
        file.write("".join(f",c{at}" for at in range(_GRID_WIDTH)).encode() + b"\n")
        for numbers, columns, values in _batches(rows, _GRID_WIDTH):
            cells = np.tile(np.frombuffer(b",0", np.uint8), (len(columns), _GRID_WIDTH))
            np.put_along_axis(cells, 2 * columns + 1, values + ord("0"), 1)
            file.writelines(b"r%d%b\n" % each for each in zip(numbers[:, 0], cells, strict=True))


def _cell_folder(path: Path, rows: int) -> None:
    path.mkdir()
    _market(path / "matrix.mtx", rows, _BANNER)
    (path / "features.tsv").write_text("".join(f"g{at}\tname\n" for at in range(_WIDTH)))
    (path / "barcodes.tsv").write_text("".join(f"{at:016}-1\n" for at in range(rows)))


def _cell_tar(path: Path, rows: int) -> None:
    with TemporaryDirectory(dir=path.parent) as folder:
        _cell_folder(Path(folder, "cells"), rows)
        with tarfile.open(path, "w:gz", compresslevel=1) as archive:
            archive.add(Path(folder, "cells"), "cells")


def _hdf5(fill: Callable[[Any, int], None], path: Path, rows: int) -> None:
    with import_optional("h5py", "writing HDF5", "h5py").File(path, "w") as file:
        fill(file, rows)


def _columns(group: Any, keys: list[str], rows: int, batches: Iterable[Any]) -> None:
    settings = {"chunks": True, "compression": "gzip", "compression_opts": 1}
    arrays = [group.create_dataset(key, (rows * ROW_LENGTH,), "i4", **settings) for key in keys]
    for number, parts in enumerate(batches):
        for array, part in zip(arrays, parts, strict=True):
            start = number * _BATCH * ROW_LENGTH
            array[start : start + part.size] = part.ravel()


def _compressed_rows(group: Any, rows: int) -> Any:
    _columns(group, ["indices", "data"], rows, (each[1:] for each in _batches(rows)))
    group["indptr"] = np.arange(rows + 1) * ROW_LENGTH
    return group


def _names(count: int) -> np.ndarray:
    return np.arange(count).astype("S18")


def _cell_h5(file: Any, rows: int) -> None:
    group = _compressed_rows(file.create_group("matrix"), rows)
    group["shape"], group["barcodes"] = (_WIDTH, rows), _names(rows)
    group["features/id"] = _names(_WIDTH)


def _anndata(file: Any, rows: int) -> None:
    facts = {"encoding-type": "csr_matrix", "shape": (rows, _WIDTH)}
    _compressed_rows(file.create_group("X"), rows).attrs.update(facts)
    for key, count in {"obs": rows, "var": _WIDTH}.items():
        file[f"{key}/_index"] = _names(count)
        file[key].attrs["_index"] = "_index"


def _biom(file: Any, rows: int) -> None:
    _compressed_rows(file.create_group("observation/matrix"), rows)
    file["observation/ids"], file["sample/ids"] = _names(rows), _names(_WIDTH)
    file.attrs["shape"] = rows, _WIDTH


def _cooler(file: Any, rows: int) -> None:
    """Half of the entries, above the diagonal, which a reader mirrors."""
    rows //= 2
    pixels = ((row, row + column + 1, count) for row, column, count in _batches(rows))
    _columns(file.create_group("pixels"), ["bin1_id", "bin2_id", "count"], rows, pixels)
    starts = np.arange(rows + _WIDTH) * 1000
    file["bins/chrom"], file["bins/start"], file["bins/end"] = 0 * starts, starts, starts + 1000
    file["chroms/name"] = [b"chr1"]


_json_lines = partial(_text, "", '{{"user":@,"item":{0},"n":{2}}}\n', "")
FORMS = {
    "svmlight": Form("SVMlight", ".svm", partial(_text, "+1", " {1}:{2}", "\n")),
    "lda-c": Form("LDA-C", ".lda-c", partial(_text, str(ROW_LENGTH), " {0}:{2}", "\n")),
    "lists": Form("adjacency lists", ".txt", partial(_text, "@", " {1}", "\n"), "--layout lists"),
    "grid": Form("a wide table", ".csv", _grid, "--layout grid"),
    "jsonl": Form("JSON Lines", ".jsonl", _json_lines, "--modes user,item --value n"),
    "no-banner": Form("Matrix Market without its banner", ".mtx", _market),
    "cells": Form("Cell Ranger's folder", "", _cell_folder),
    "cells-tar": Form("Cell Ranger's tar", ".tar.gz", _cell_tar),
    "cells-h5": Form("Cell Ranger's `.h5`", ".h5", partial(_hdf5, _cell_h5)),
    "h5ad": Form("AnnData", ".h5ad", partial(_hdf5, _anndata)),
    "biom": Form("BIOM", ".biom", partial(_hdf5, _biom)),
    "cooler": Form("cooler", ".cool", partial(_hdf5, _cooler)),
}
