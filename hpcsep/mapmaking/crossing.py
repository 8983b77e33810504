"""How well the scans cross in each pixel."""

import numpy as np

from hpcsep.mapmaking.streams import HEADINGS, PlaneData, Streams
from hpcsep.mapmaking.visits import inverse
from hpcsep.numerics.jit import kernel
from hpcsep.parallel.pixels import PixelExchange

LEAST_CROSSLINK = 0.1  # two equal passes that cross at 26°
_TWICE_THE_ANGLE = 2 * np.pi * np.arange(HEADINGS) / HEADINGS
_TERMS = np.column_stack([np.ones(HEADINGS), np.cos(_TWICE_THE_ANGLE), np.sin(_TWICE_THE_ANGLE)])


def crosslink(streams: Streams, plane: PlaneData, exchange: PixelExchange) -> np.ndarray:
    """Measure the cross-linking of this rank's pixels: 1 − |⟨exp 2iθ⟩|, where θ is the direction of the scan.

    The mean is over each pixel's samples, with their weights. The result is 0 where all the scans are parallel, and 1
    where no direction is favoured. All ranks must call this together.
    """
    sums = np.zeros((exchange.size, 3))
    samples = streams.pixel, streams.flags, streams.heading
    _bin_headings(*samples, streams.starts, plane.flag_bit, inverse(plane.variance), _TERMS, sums)
    weight, cosine, sine = exchange.total(sums.T.copy())
    return np.maximum(weight - np.hypot(cosine, sine), 0) * inverse(weight)


@kernel
def _bin_headings(
    pixel: np.ndarray,
    flags: np.ndarray,
    heading: np.ndarray,
    starts: np.ndarray,
    flag_bit: np.ndarray,
    weight: np.ndarray,
    terms: np.ndarray,
    sums: np.ndarray,
) -> None:
    for stream in range(weight.size):
        share, bit = weight[stream], flag_bit[stream]
        for sample in range(np.uint64(starts[stream]), np.uint64(starts[stream + 1] if share else 0)):
            if pixel[sample] >= 0 and not flags[sample] & bit:
                here, angle = np.uint32(pixel[sample]), heading[sample]
                sums[here, 0] += share
                sums[here, 1] += share * terms[angle, 1]
                sums[here, 2] += share * terms[angle, 2]
