"""The names under which pickles of release 0.1.0 look for their classes."""

import sys
from typing import Any

from spartucker.api import inputs
from spartucker.api.tucker import Tucker
from spartucker.readers import labels
from spartucker.store import chunks, lazy
from spartucker.tensors.decomposition import Decomposition
from spartucker.tensors.result import Record

_MOVED = {"inputs": inputs, "formats.labels": labels}
_MOVED |= {"formats.store.chunks": chunks, "formats.store.lazy": lazy}
sys.modules.update({f"spartucker.{name}": module for name, module in _MOVED.items()})


def _unpickle(state: dict[str, Any]) -> Tucker:
    parts = (state.pop(name) for name in ("core", "factors", "selected", "uncompressed"))
    return Tucker(Decomposition.of(*parts), Record(**state))
