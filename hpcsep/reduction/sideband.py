"""The two passes over one sideband's scan: levels and channel flags first, then projections and bins."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcsep.calibration import channels
from hpcsep.calibration.bands import Binning
from hpcsep.calibration.blocks import Blocks, find_dropouts, heal
from hpcsep.calibration.calibrator import SystemTemperature
from hpcsep.job import Job
from hpcsep.model.flags import ChannelFlag, cause_name
from hpcsep.numerics.series import robust_sigma, runs
from hpcsep.reduction.feed import Unusable
from hpcsep.reduction.spectral_frame import FramedChannels
from hpcsep.reduction.spectral_models import spectral_model
from hpcsep.separation.patterns import Patterns, find_patterns
from hpcsep.separation.projection import N_PROJECTIONS, project
from hpcsep.separation.shapes import MIN_CHANNELS, SpectralShapes
from hpcsep.separation.summary import white_noise

_MIN_CHANNELS = 5
_MIN_SAMPLES = 16
_LONG_REPEAT = 16
_CONTINUUM_BAND_GHZ = 0.25  # in bands as wide as this, a spectral line is only a contaminant


@dataclass(frozen=True)
class Sideband:
    """What the two passes keep of one sideband in one scan.

    The four `series` are y, the blend in K, the slope in K/GHz and the channels' plain mean in K. For the linear
    filter, the last two are the level and the tilt of its straight line.
    """

    series: np.ndarray  # (4, sample)
    dropouts: np.ndarray  # (sample,)
    binned_k: np.ndarray  # (bin, sample)
    binning: Binning
    shapes: np.ndarray  # (4, channel): gain, continuum, slope and Z1; or the linear filter's two, and zeros
    templates: SpectralShapes
    tsys: SystemTemperature
    sigma: float
    fit_chi2: float
    patterns: Patterns
    pattern_series: np.ndarray  # (pattern, sample)


def _require_channels(flags: np.ndarray) -> np.ndarray:
    if np.sum(flags == 0) < (_MIN_CHANNELS if flags.size > 2 * _MIN_CHANNELS else min(flags.size, MIN_CHANNELS)):
        commonest = ChannelFlag(int(np.bincount(flags[flags > 0]).argmax()) if flags.any() else ChannelFlag.DEAD)
        if commonest == ChannelFlag.DEAD:
            raise Unusable("dead", "it is dead: the power is zero, constant or not finite (NaN)")
        raise Unusable(cause_name(commonest), f"too few channels are left after masking {cause_name(commonest)}")
    return flags == 0


def _first_pass(power: np.ndarray, flags: np.ndarray) -> tuple[Blocks, np.ndarray]:
    """Measure the blocks, and find the dropouts. Dead channels are flagged, and dropouts filled, in place."""
    blocks, dropouts = Blocks.measure(power), np.zeros(power.shape[1], bool)
    if np.any(~blocks.sound & (flags == 0)):
        dead, dropouts = find_dropouts(power, ~blocks.sound, flags == 0)
        flags[dead | (np.sum(~dropouts) < _MIN_SAMPLES) & (flags == 0)] = ChannelFlag.DEAD
        if dropouts.any() and _require_channels(flags).any():
            heal(power, dropouts)
            blocks = Blocks.measure(power)
    flags[(flags == 0) & ~(blocks.sound & blocks.variances.any(axis=1))] = ChannelFlag.DEAD
    return blocks, dropouts


def _repeats(series: np.ndarray, n_channels: int) -> np.ndarray:
    """Find the samples that repeat the one before exactly, and so are no new measurement.

    In a few channels of whole counts that also happens by chance, so there only a long run counts.
    """
    repeats = np.append(False, ~np.diff(series).any(axis=0))
    for start, stop in runs(repeats) if n_channels < _MIN_CHANNELS else ():
        repeats[start:stop] = stop - start >= _LONG_REPEAT
    return repeats


def _noise_of_sum(continuum_k: np.ndarray, shapes: SpectralShapes, good: np.ndarray) -> float:
    """Each channel's fractional white noise, where there are too few channels to take the sky out first."""
    if shapes.used.sum() > MIN_CHANNELS:
        return 0.0
    bends = np.diff(continuum_k[good], 2)  # unlike steps, these hardly see a source or a drift
    return (robust_sigma(bends) or float(bends.std())) / np.sqrt(6 * np.sum(shapes.estimators[1] ** 2))


def _patterns(
    power: np.ndarray, blocks: Blocks, level: np.ndarray, templates: SpectralShapes, sigma: float
) -> Patterns:
    used = templates.used
    scale = (1 / level[used, None]).astype(np.float32)

    def remeasure(length: int) -> np.ndarray:
        return Blocks.measure(power, length).means[used] * scale - 1

    return find_patterns(blocks.means[used] * scale - 1, blocks.length, templates, sigma, remeasure)


def summarise_sideband(
    job: Job,
    power: np.ndarray,
    frequency_ghz: np.ndarray,
    flags: np.ndarray,
    calibrate: Callable[[np.ndarray], SystemTemperature],
    framed: FramedChannels,
    angles_deg: dict[str, np.ndarray] | None = None,
) -> Sideband:
    """Flag and calibrate one sideband's channels, and condense its power to a few series and frequency bins.

    Raises `Unusable` if the sideband is dead, or too few of its channels are left.

    Parameters
    ----------
    power
        The raw power, as float32 (channel, sample). Dropouts are filled in place.
    frequency_ghz
        The channels' frequencies at the telescope.
    flags
        The `ChannelFlag` bits (channel,). This scan's findings are added in place.
    calibrate
        Gives Tsys from each channel's level.
    framed
        The same channels on the job's spectral axis.
    angles_deg
        The pointing, which tells an extended line on the sky from a channel that wanders.

    Returns
    -------
    Sideband
        The series and bins, with the calibration, noise and patterns that were measured.
    """
    blocks, dropouts = _first_pass(power, flags)
    used = _require_channels(flags)
    median = job.calibration.normalisation == "median"
    level = blocks.level(used, median)
    if job.flagging.enabled:
        flags |= framed.sparing_bursts(channels.noise_flags(blocks, level, used, job.flagging.noise_ratio))
        used = _require_channels(flags)
    tsys, model = calibrate(np.where(used, level, np.nan)), spectral_model(job)
    flags[used & (tsys.kelvin == 0)] = ChannelFlag.NO_CALIBRATION
    flags[model.unwanted_channels(tsys.kelvin, frequency_ghz, flags == 0)] = ChannelFlag.TSYS_SPIKE
    tsys_noise = float(np.hypot(tsys.channel_noise, blocks.level_noise(level, used, median)))
    templates = SpectralShapes.build(tsys.kelvin, frequency_ghz, _require_channels(flags), tsys_noise)
    keep_lines = job.goal.is_spectral or job.bands.width_ghz < _CONTINUUM_BAND_GHZ
    on_sky = partial(channels.follows_the_sky, power, angles_deg) if keep_lines and angles_deg else None
    drifting, misfit = channels.drift_flags(
        blocks, level, templates.used & ~framed.in_lines, templates.shapes, keep_lines, on_sky
    )
    if job.flagging.enabled and drifting.any():
        flags |= drifting
        templates = SpectralShapes.build(tsys.kelvin, frequency_ghz, _require_channels(flags), tsys_noise)

    templates = framed.sparing_lines(templates, tsys.kelvin, frequency_ghz, tsys_noise)
    sigma, patterns = white_noise(power, 1 / level, templates, ~dropouts), Patterns.none(level.size)
    if job.separation.fits_modes and sigma > 0:
        patterns = _patterns(power, blocks, level, templates, sigma)

    binning = framed.binning(tsys.kelvin, templates.used)
    weights, shapes = model.projections(templates, tsys.kelvin, frequency_ghz)
    binned_k = np.empty((binning.n_slots + 1, power.shape[1]), np.float32)
    weights = np.vstack([weights, binning.channel_weight, patterns.spectra]) / level
    series, of_patterns = np.split(project(power, level, weights, binning.channel_bin, binned_k), [N_PROJECTIONS])
    if np.any((repeats := _repeats(series[:2], int(templates.used.sum()))) & ~dropouts):
        dropouts |= repeats
        sigma = white_noise(power, 1 / level, templates, ~dropouts)
    sigma = sigma or _noise_of_sum(series[1], templates, ~dropouts)
    if not sigma > 0:
        raise Unusable("dead", "it is dead: the power has no noise")
    patterns, sigma = patterns.with_true_noise(of_patterns, sigma, templates)
    chi2, of_patterns = misfit / sigma**2, patterns.unbiased(of_patterns)
    return Sideband(
        series,
        dropouts,
        binning.of_slots(binned_k),
        binning,
        shapes,
        templates,
        tsys,
        sigma,
        chi2,
        patterns,
        of_patterns,
    )
