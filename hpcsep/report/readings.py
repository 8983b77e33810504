"""What lets a reader measure a map in the page: each plane's peak, and every pixel's value and error in few bytes."""

import base64
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

SIGNIFICANT_SIGMAS = 6.0  # Noise alone does not reach this, even in a cube of millions of voxels.
_STEPS_PER_ERROR = 16
_VALUE_STEPS, _ERROR_STEPS = 1000, 50  # These many steps span a factor of e, for bright values and for errors.
# Small numbers of either sign differ from this only in their low byte, so that the high bytes compress to nothing.
_ZERO = 0x8080


@dataclass(frozen=True)
class Peak:
    """One pixel of a plane. The value and its error are in the page's unit; `x` and `y` count the frame's pixels."""

    value: float
    error: float
    x: float
    y: float
    lon_deg: float
    lat_deg: float

    @property
    def is_significant(self) -> bool:
        """Whether the value is beyond what noise gives."""
        return self.value > SIGNIFICANT_SIGMAS * self.error


def peak_index(values: np.ndarray, weight: np.ndarray) -> int | None:
    """The flat index of the brightest significant pixel, or else of the most significant. None if none has weight.

    The plain maximum would often be a noisy pixel on the rim. `weight` is the inverse variance of `values`.
    """
    seen = np.flatnonzero(weight > 0)
    if not seen.size:
        return None
    values = values.ravel()[seen]
    sigmas = values * np.sqrt(weight.ravel()[seen])
    is_significant = sigmas > SIGNIFICANT_SIGMAS
    return int(seen[np.argmax(np.where(is_significant, values, -np.inf) if is_significant.any() else sigmas)])


def encode(values: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
    """Two (plane, y, x) arrays with NaN for no data, as JSON for `decode` in viewer.js.

    A value is kept to 1/32 of its plane's small errors or to 0.05% of itself, and an error to 1%. The planes' errors
    are much alike, so only their changes are stored.
    """
    value_codes, error_codes = np.zeros((2, *values.shape), np.uint16)
    knees, floors, before = [], [], np.zeros(values.shape[1:], np.int32)
    for index, (value, error) in enumerate(zip(values, errors, strict=True)):
        seen = np.isfinite(value) & (error > 0) & np.isfinite(error)
        floor, small = np.quantile(error[seen], [0, 0.1]).tolist() if seen.any() else (1.0, 1.0)
        knees.append(small * _VALUE_STEPS / _STEPS_PER_ERROR)
        floors.append(floor)
        steps = np.rint(_VALUE_STEPS * np.arcsinh(np.where(seen, value, 0) / knees[-1]))
        value_codes[index] = _ZERO + steps.clip(-32000, 32000)
        now = np.where(seen, 1 + np.rint(_ERROR_STEPS * np.log(np.where(seen, error, floor) / floor)), 0).astype("i4")
        error_codes[index], before = _ZERO + now - before, now
    return {
        "shape": values.shape,
        "zero": _ZERO,
        "values": {"bytes": _packed(value_codes), "steps": _VALUE_STEPS, "scales": knees},
        "errors": {"bytes": _packed(error_codes), "steps": _ERROR_STEPS, "scales": floors},
    }


def _packed(codes: np.ndarray) -> str:
    """All the low bytes and then all the high ones. Noise has no repeats to find, so zlib is asked only for runs."""
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    low, high = (packer.compress(part.astype(np.uint8).tobytes()) for part in (codes & 255, codes >> 8))
    return base64.b64encode(low + high + packer.flush()).decode()
