"""Binning a plane into the parts of many splits at once. Each sample is read once, whatever their number."""

import numpy as np

from hpcsep.mapmaking.streams import PlaneData, Streams
from hpcsep.mapmaking.visits import inverse
from hpcsep.numerics.jit import kernel


def bin_into_parts(
    streams: Streams, plane: PlaneData, goes_right: np.ndarray, stream_parts: np.ndarray, n_parts: int
) -> np.ndarray:
    """Return the weighted sum and the weight (2, part, pixel) of this rank's samples, under the nominal white noise.

    `stream_parts` (stream, 2, split) numbers the part that a stream's samples go to in each split: first those of
    falling azimuth, and then those for which `goes_right` (sample,) is true.
    """
    sums = np.zeros((streams.pixels.size, n_parts, 2))
    arrays = plane.values, streams.pixel, streams.flags, streams.starts, plane.flag_bit, inverse(plane.variance)
    _add_visits(*arrays, goes_right.view(np.uint8), stream_parts, sums)
    return np.ascontiguousarray(sums.T)


@kernel
def _add_visits(
    values: np.ndarray,
    pixel: np.ndarray,
    flags: np.ndarray,
    starts: np.ndarray,
    flag_bit: np.ndarray,
    weight: np.ndarray,
    side: np.ndarray,
    stream_parts: np.ndarray,
    sums: np.ndarray,
) -> None:
    for stream in np.flatnonzero(weight):
        total, count, last = 0.0, 0, starts[stream + 1] - 1
        for sample in range(starts[stream], last + 1):
            here = pixel[sample]
            if here >= 0 and not flags[sample] & flag_bit[stream]:
                total, count = total + values[sample], count + 1
            if count and (sample == last or pixel[sample + 1] != here or side[sample + 1] != side[sample]):
                for part in stream_parts[stream, side[sample]]:
                    sums[here, part, 0] += weight[stream] * total
                    sums[here, part, 1] += weight[stream] * count
                total, count = 0.0, 0
