"""Round a given model as coarsely as a small allowance of error permits."""

import math

from spartucker.packing.quantised import Quantised
from spartucker.packing.rounding import FINEST, Rounder
from spartucker.tensors.decomposition import Error

_SHARE = 0.005
# The estimate of the loss is good to a few percent, and a miss costs another pass.
_AIM = 0.9
_TRIALS = 6


def pack(rounder: Rounder, tolerance: float) -> tuple[Quantised, Error]:
    """Add at most 0.5% of min(e², 1 − e²) to the squared error e², and stay within a tolerance."""
    squared = rounder.error.value**2
    allowed = min(_SHARE * min(squared, 1 - squared), tolerance**2 - squared)
    if allowed > 0:
        step = rounder.step_where(lambda step: rounder.loss(step) > _AIM * allowed)
        for _ in range(_TRIALS):
            if step <= FINEST:
                break
            found = rounder.rounded(step, measure=True)
            added = math.inf if found is None else found[1].value ** 2 - squared
            if found is not None and added <= allowed:
                return found
            step *= max((_AIM * allowed / added) ** 0.6, 0.2)
    return rounder.unrounded(), rounder.error
