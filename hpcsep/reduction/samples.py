"""Which of a unit's samples count, and where its stream breaks."""

import numpy as np

from hpcsep.calibration import pointing, timeline
from hpcsep.calibration.glitches import find_glitches, hidden_jumps
from hpcsep.job import Job
from hpcsep.model.flags import SampleFlag
from hpcsep.numerics.series import mirror_sources, runs, segment_slices
from hpcsep.reduction.feed import Unusable

_LONGEST_BRIDGED_SECONDS = 5.0  # after a longer dropout the receiver may have come back at another level
_SHORTEST_SEGMENT_SECONDS = 2.0
_MOST_LEVEL_ERROR = 0.05  # a stretch that has jumped further from the scan's level is miscalibrated


def _set(flags: np.ndarray, where: np.ndarray | slice, flag: SampleFlag) -> None:
    flags[..., where] |= np.uint8(flag)


def feed_flags(job: Job, mjd: np.ndarray, angles_deg: dict[str, np.ndarray], rate_hz: float) -> np.ndarray:
    """Return the `SampleFlag` bits (sample,) that follow from the times, the pointing and the job alone.

    Bad pointing is overwritten in `angles_deg`, so that every angle is finite. Raises `Unusable` if over half is bad.
    """
    flags = np.zeros(mjd.size, np.uint8)
    bad = pointing.bad_pointing(angles_deg, timeline.gap_starts(mjd, rate_hz), rate_hz)
    if bad.mean() > 0.5:
        raise Unusable("pointing", "the pointing is not finite, or the elevation is outside 0 to 90°")
    targets, sources = mirror_sources(bad)
    for angle in angles_deg.values():
        angle[targets] = angle[sources]
    _set(flags, bad, SampleFlag.POINTING)
    _set(flags, timeline.repeated(mjd), SampleFlag.DROPOUT)
    _set(flags, slice(round(job.flagging.trim_start_seconds * rate_hz)), SampleFlag.TRIMMED)
    if job.flagging.turnaround_samples:
        _set(flags, pointing.near_turns(angles_deg["az"], job.flagging.turnaround_samples), SampleFlag.TURNAROUND)
    return flags


def flag_and_split(
    job: Job,
    flags: np.ndarray,
    total: np.ndarray,
    gain: np.ndarray,
    mjd: np.ndarray,
    angles_deg: dict[str, np.ndarray],
    rate_hz: float,
    saturation: float = np.inf,
) -> np.ndarray:
    """Flag a unit's glitches and jumps, and divide it into unbroken segments.

    Parameters
    ----------
    flags
        The `SampleFlag` bits, as (sideband, sample). The findings are added in place.
    total, gain
        Each sideband's fractional change in power, and its y, in the same shape.
    mjd, angles_deg, rate_hz
        The samples' times, their pointing by name, and the sample rate.
    saturation
        A value of `total` above this is a glitch.

    Returns
    -------
    numpy.ndarray
        Each sample's segment number. A new segment starts at each time gap, long dropout or jump.
    """
    starts, gaps = np.zeros(mjd.size, bool), timeline.gap_starts(mjd, rate_hz)
    starts[gaps] = True
    live = np.flatnonzero(~np.all(flags & SampleFlag.LOST_SIDEBAND, axis=1))
    missing = (flags[live] & SampleFlag.DROPOUT) > 0
    for start, stop in runs(missing.any(axis=0)):
        starts[start] |= stop - start > _LONGEST_BRIDGED_SECONDS * rate_hz and start > 0 and stop < mjd.size
    jumps: list[int] = []
    if job.flagging.enabled:
        adjacent = ~(missing[:, 1:] | missing[:, :-1])
        adjacent[:, gaps - 1] = False
        width = pointing.beam_samples(angles_deg["ra"], angles_deg["dec"], job.beam_arcmin)
        found, jumps = find_glitches(total[live], gain[live], adjacent, width, rate_hz, job.flagging.glitch_sigma)
        found[np.any(total[live] > saturation, axis=0)] |= np.uint8(SampleFlag.GLITCH)
        flagged = missing.any(axis=0) | (found > 0)
        for sample in hidden_jumps(total[live], gain[live], flagged, job.flagging.glitch_sigma):
            if not (found[sample - 1] & SampleFlag.JUMP or starts[sample]):
                found[sample] |= np.uint8(SampleFlag.JUMP)
                jumps.append(sample)
        flags |= found
    starts[jumps] = True
    segment = np.cumsum(starts, dtype=np.int32)
    if jumps:
        for piece in segment_slices(segment):
            astray = np.abs(np.median(total[:, piece], axis=1)) > _MOST_LEVEL_ERROR
            flags[astray | (piece.stop - piece.start < _SHORTEST_SEGMENT_SECONDS * rate_hz), piece] |= np.uint8(
                SampleFlag.JUMP
            )
    return segment
