"""A unit's statistics by sideband, which `MEASURED_STATISTICS` describes. They cost one pass over the bands."""

import numpy as np

from hpcsep.model.scan import ReducedScan
from hpcsep.numerics.jit import kernel

_RUN = 256  # samples that are added in float32 before their sum joins the total
_FEWEST_BINS = 3
_FLATTEST_SLOPE = -0.2
_HIGHEST_KNEE_HZ = 1e9


@kernel
def _power_sums(data: np.ndarray, scale: np.ndarray, sideband: np.ndarray, good: np.ndarray, sums: np.ndarray) -> None:
    for band in range(len(data)):
        for first in range(0, data.shape[1], _RUN):
            values, weights = data[band, first : first + _RUN], good[sideband[band], first : first + _RUN]
            one = two = three = four = np.float32(0)
            for t in range(values.size):
                x = values[t] * scale[band] * weights[t]
                one += x
                two += x * x
                three += x * x * x
                four += x * x * x * x
            sums[0, band] += one
            sums[1, band] += two
            sums[2, band] += three
            sums[3, band] += four


def central_moments(scan: ReducedScan, row: int) -> np.ndarray:
    """Return the second to fourth central moments (3, band) of a feed's good samples, in units of white noise."""
    good, sums = (scan.flags[row] == 0).astype(np.float32), np.zeros((4, scan.weight.shape[1]))
    _power_sums(scan.data_k[row], np.sqrt(scan.weight[row], dtype=np.float32), scan.band_sideband[row], good, sums)
    mean, two, three, four = sums / np.maximum(good.sum(axis=1), 1)[scan.band_sideband[row]]
    return np.array(
        [
            two - mean**2,
            three - 3 * mean * two + 2 * mean**3,
            four - 4 * mean * three + 6 * mean**2 * two - 3 * mean**4,
        ]
    )


def sideband_sums(scan: ReducedScan, row: int, values: np.ndarray | float) -> np.ndarray:
    """Sum `values` (band,) within each sideband of the feed in `row`, over the bands that hold data."""
    return np.bincount(scan.band_sideband[row], (scan.weight[row] > 0) * values, scan.flags.shape[1])


def rms_k(scan: ReducedScan, row: int, variance: np.ndarray) -> np.ndarray:
    """Return each sideband's rms in K, from each band's `variance` in units of its white variance."""
    return np.sqrt(_ratio(sideband_sums(scan, row, variance).clip(0), sideband_sums(scan, row, scan.weight[row])))


def note(scan: ReducedScan, row: int, **by_sideband: np.ndarray) -> None:
    """Enter statistics in the unit's record. Four digits keep a season's records small."""
    unit = next(unit for unit in scan.record.units if unit.feed == scan.feeds[row])
    rounded = {name: [float(f"{x:.4g}") for x in np.nan_to_num(each)] for name, each in by_sideband.items()}
    unit.statistics = unit.statistics | rounded


def note_noise(scan: ReducedScan, row: int) -> None:
    """Enter in a unit's record the variance, skewness and kurtosis of its bands, and its knee frequencies."""
    two, three, four = central_moments(scan, row)
    n_bands, white = sideband_sums(scan, row, 1.0), _ratio(1.0, sideband_sums(scan, row, scan.weight[row]))
    two = two.clip(0)
    shape = {"band_chi2": two, "skewness": _ratio(three, two**1.5), "kurtosis": _ratio(four - 3 * two**2, two**2)}
    note(scan, row, **{name: _ratio(sideband_sums(scan, row, each), n_bands) for name, each in shape.items()})
    raw = knee_hz(scan.spectrum_hz, scan.spectrum_before[row], white)
    # Subtracting the gain adds white noise, so from then on the level is that of the highest frequencies.
    after = scan.spectrum_after[row]
    highest = np.flatnonzero(after.any(axis=0))[-_FEWEST_BINS:]
    cleaned = knee_hz(scan.spectrum_hz, after, after[:, highest].sum(axis=1) / max(highest.size, 1))
    note(scan, row, raw_knee_hz=raw, knee_hz=cleaned)


def knee_hz(frequency_hz: np.ndarray, power: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Return the frequency at which a power law through each spectrum's red part meets its `white` level.

    `power` is (series, bin), in logarithmic bins, and `white` is (series,). A spectrum without a red part gives 0.
    """
    excess = _ratio(power, white[:, None]) - 1
    is_red = excess > 1
    # A bin's modes grow in number with its frequency, and so does its weight.
    weight = _ratio(is_red * frequency_hz, np.sum(is_red * frequency_hz, axis=1, keepdims=True))
    x, y = np.log(frequency_hz), np.log(np.where(is_red, excess, 1))
    mean_x, mean_y = weight @ x, np.sum(weight * y, axis=1)
    slope = _ratio(np.sum(weight * (x - mean_x[:, None]) * y, axis=1), weight @ x**2 - mean_x**2)
    log_knee = np.minimum(mean_x - mean_y / np.minimum(slope, _FLATTEST_SLOPE), np.log(_HIGHEST_KNEE_HZ))
    return np.where(is_red.sum(axis=1) >= _FEWEST_BINS, np.exp(log_knee), 0)


def _ratio(above: np.ndarray | float, below: np.ndarray) -> np.ndarray:
    return np.where(below > 0, above / np.where(below > 0, below, 1), 0)
