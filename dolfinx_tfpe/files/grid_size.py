"""The limit on the size of a grid, which is checked before any value is read."""

import math
from collections.abc import Sequence

from ..errors import InputError

# As floats, so many values take 320 MB on each rank.
MAX_VALUES = 40_000_000


def check_shape(shape: Sequence[int]) -> None:
    shown = " × ".join(f"{count:,}" for count in shape)
    if not 1 <= len(shape) <= 3 or min(shape) < 2:
        reason = "needs one to three axes with at least two points each"
        raise InputError(f"{reason}, but has {shown or 'a single'} value(s)")
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"has {shown} values, over the limit of {MAX_VALUES:,}. Crop or bin it")
