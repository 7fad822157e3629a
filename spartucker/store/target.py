"""Which outputs a store may replace: only one of ours that holds nothing else."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from spartucker.errors import SpartuckerError
from spartucker.files import atomic, locations
from spartucker.files.locations import Location
from spartucker.store.header import FORMAT, Kind, find_root, header_in, verify_store
from spartucker.store.nodes import METADATA, OUR_ATTRIBUTES, read_node

_ARRAY = r"((factors|selected|labels)/\d+|core|(core/)?(indices_\d+|values|fill_value))"
_OUR_FILE = re.compile(rf"((factors|selected|labels)/|{_ARRAY}/)?zarr\.json|{_ARRAY}/c(\.\d+)+")


def check_target(target: Location, force: bool, kind: Kind | None = None) -> None:
    """Refuse, ahead of the heavy work, a target that a store of this kind may not take."""
    atomic.check_folder(target, force, partial(_objection, target, kind))


@contextmanager
def staged_store(target: Location, force: bool, kind: Kind) -> Iterator[Path]:
    """Give a folder to write a store in, which then replaces `target` in one step."""
    check = partial(check_target, target, force, kind)
    with atomic.replacing_folder(target, check, METADATA) as folder:
        yield folder
        try:
            verify_store(folder)
        except SpartuckerError as error:
            raise atomic.not_whole(target) from error


def _objection(target: Location, kind: Kind | None) -> str | None:
    _, root = find_root(target)
    header = header_in(root)
    if header is None:
        if root is not None or not atomic.is_unfinished(target):
            return "exists and is not a spartucker store"
    elif header["format"] > FORMAT:
        return f"is in format {header['format']}, which is newer than this spartucker"
    elif kind is not None and header.get("kind") != kind:
        return f"holds a {header.get('kind')} and not a {kind}"
    for name in atomic.contents(target):
        if not _OUR_FILE.fullmatch(name) or (name.endswith(METADATA) and _is_added(target, name)):
            return f"holds data that spartucker did not write (in {name})"
    return None


def _is_added(target: Location, name: str) -> bool:
    """Whether a metadata file holds someone's attributes, or describes someone's array."""
    node = read_node(locations.join(target, name.removesuffix(METADATA))) or {}
    attributes = node.get("attributes", {})
    if node.get("node_type") == "array" and "spartucker" not in attributes:
        return True
    return not set(attributes) <= set(OUR_ATTRIBUTES)
