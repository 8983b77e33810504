"""From a recording's vane, diode or table to a `Calibrator`, and to power that holds no trace of the diode."""

from typing import Any

import numpy as np

from hpcsep.calibration import vane
from hpcsep.calibration.calibrator import Calibrator, TableCalibrator
from hpcsep.calibration.diode import DiodeCalibrator, DiodeEvent, diode_event, switch_sides
from hpcsep.calibration.tsys import VaneCalibrator
from hpcsep.instruments.recording import Diode, KnownGain, KnownTsys, Vane
from hpcsep.model.observation import VaneEvent
from hpcsep.numerics.quantities import plain
from hpcsep.reduction.feed import FeedData

_LEAST_HOT_RATIO = 1.1  # a Tsys of about 3000 K
_VANE_ERROR_K = 2.0
_MOVING_VANE_SAMPLES = 32  # a longer event may hold the vane's swing too
_MOST_DIODE_STEPS = 64  # an event's measurements are averaged into this many, among which faults are sought


class RecordedPower:
    """One feed's power, as it is recorded."""

    def __init__(self, power: Any, row: int) -> None:
        self.source, self.row = power, row

    def read(self, samples: slice) -> np.ndarray:
        """Read the power into a new float32 array (sideband, channel, sample), with NaN where it is masked."""
        values = self.source[self.row, :, :, samples]
        return np.array(plain(values, None, "power"), np.float32, order="C")

    def switching(self, samples: slice) -> np.ndarray:
        """Return a mask over `samples` that is true where the diode was being switched."""
        return np.zeros(samples.stop - samples.start, bool)


class _MeanOfPhases(RecordedPower):
    def __init__(self, off: RecordedPower, on: RecordedPower) -> None:
        self._off, self._on = off, on

    def read(self, samples: slice) -> np.ndarray:
        return (self._off.read(samples) + self._on.read(samples)) / 2


class _WithoutDiode(RecordedPower):
    """The diode's power is subtracted from the samples that have it, so that they can be mapped with the rest."""

    def __init__(self, raw: RecordedPower, on: np.ndarray, mjd: np.ndarray, events: list[DiodeEvent]) -> None:
        self._raw, self._on, self._mjd, self._events = raw, on, mjd, events

    def read(self, samples: slice) -> np.ndarray:
        power, on = self._raw.read(samples), self._on[samples]
        if on.any() and self._events:
            middle = self._mjd[samples].mean()
            power[..., on] -= min(self._events, key=lambda event: abs(event.mjd - middle)).step[..., None]
        return power

    def switching(self, samples: slice) -> np.ndarray:
        # A diode that is switched every sample or two is in step with the spectrometer, and leaves none partly on.
        switches = np.flatnonzero(np.diff(self._on.astype(int))) + 1
        lengths = np.diff([0, *switches, self._on.size])
        slow = switches[np.minimum(lengths[:-1], lengths[1:]) > 2]
        flagged = np.zeros(self._on.size, bool)
        flagged[slow] = flagged[slow - 1] = True
        return flagged[samples]


def calibrated(
    power: RecordedPower, calibration: object, feed: FeedData, diode_k: float | None
) -> tuple[RecordedPower, Calibrator | None]:
    """Work out how one feed of a recording is calibrated.

    Parameters
    ----------
    power
        The feed's power, as it was recorded.
    calibration
        The recording's `Diode`, `Vane`, `KnownTsys` or `KnownGain`, or None.
    feed
        The feed's times, frequencies and scans.
    diode_k
        The diode's temperature. If it is given, it replaces the recording's.

    Returns
    -------
    power : RecordedPower
        The power to reduce. A switched diode is subtracted from it, and two stored phases are averaged.
    calibrator : Calibrator or None
        The source of Tsys, or None if the recording offers none.
    """
    observation, row = feed.observation, power.row

    def of_feed(values: Any, name: str) -> np.ndarray:
        shape = (len(observation.feeds), *feed.frequency_ghz.shape)
        return np.broadcast_to(plain(values, "K", name), shape)[row].astype(float)

    if isinstance(calibration, KnownTsys):
        return power, TableCalibrator(of_feed(calibration.kelvin, "the Tsys"))
    if isinstance(calibration, KnownGain):
        return power, TableCalibrator(of_feed(calibration.kelvin_per_count, "kelvin_per_count"), per_count=True)
    if isinstance(calibration, Vane) and observation.calibration:
        loads = [_hot_load(power, feed, *each) for each in enumerate(observation.vanes) if each[1].hot_k]
        found = [load for load in loads if load]
        return power, VaneCalibrator(found, feed.channel_hz, observation.sample_rate_hz, _LEAST_HOT_RATIO, nearest=True)
    if not (isinstance(calibration, Diode) and observation.calibration):
        return power, None
    if calibration.on_power is not None:
        on_power = RecordedPower(calibration.on_power, row)
        events, power = _events_of_phases(power, on_power, feed), _MeanOfPhases(power, on_power)
    else:
        on = np.broadcast_to(np.asarray(calibration.on, bool), feed.mjd.shape)
        events = _events_at_switches(power, on, feed)
        power = _WithoutDiode(power, on, feed.mjd, events)
    kelvin, noise = diode_k or calibration.kelvin, np.sqrt(observation.sample_rate_hz / feed.channel_hz)
    return power, None if kelvin is None else DiodeCalibrator(events, of_feed(kelvin, "the diode's kelvin"), noise)


def _hot_load(power: RecordedPower, feed: FeedData, number: int, event: VaneEvent) -> vane.HotLoad | None:
    values, rate_hz = power.read(slice(event.start, event.stop)), feed.observation.sample_rate_hz
    total = vane.total_power(values)
    hot = vane.hot_samples(total, rate_hz) if total.size >= _MOVING_VANE_SAMPLES else np.flatnonzero(total > 0)
    if not hot.size:
        return None
    mjd = float(feed.mjd[event.start + hot].mean())
    return vane.HotLoad(vane.hot_power(values, hot), event.hot_k, _VANE_ERROR_K, mjd, hot.size / rate_hz, 1.0, number)


def _stretches(feed: FeedData) -> np.ndarray:
    """The bounds of the scans and of the pauses between them. The diode is measured once in each."""
    ends = [sample for scan in feed.observation.scans for sample in (scan.start, scan.stop)]
    return np.unique([0, *ends, feed.mjd.size])


def _event(steps: list[np.ndarray], level: np.ndarray, n_pairs: int, mjd: float, feed: FeedData) -> DiodeEvent:
    sideband_hz = feed.channel_hz * feed.frequency_ghz.shape[1]
    fraction = np.sqrt(2 * feed.observation.sample_rate_hz * len(steps) / (sideband_hz * n_pairs))
    return diode_event(np.array(steps), np.nan_to_num(level).mean(axis=1) * fraction, n_pairs, mjd)


def _mean(power: np.ndarray) -> np.ndarray:
    """Average over the samples that are not missing."""
    present = np.isfinite(power)
    with np.errstate(invalid="ignore"):
        return np.sum(power, axis=-1, where=present, dtype=float) / present.sum(axis=-1)


def _sound(power: np.ndarray) -> np.ndarray:
    return np.where(power > 0, power, np.nan)


def _events_of_phases(off: RecordedPower, on: RecordedPower, feed: FeedData) -> list[DiodeEvent]:
    events, bounds = [], _stretches(feed)
    spans = [(scan.start, scan.stop) for scan in feed.observation.scans] or [(0, int(bounds[-1]))]
    for start, stop in spans:
        edges = np.unique(np.linspace(start, stop, _MOST_DIODE_STEPS + 1).round().astype(int)).tolist()
        pieces = [slice(first, last) for first, last in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
        steps = [_mean(_sound(on.read(piece)) - _sound(off.read(piece))) for piece in pieces]
        level = _mean(off.read(pieces[0]))
        events.append(_event(steps, level, stop - start, float(feed.mjd[start:stop].mean()), feed))
    return events


def _events_at_switches(power: RecordedPower, on: np.ndarray, feed: FeedData) -> list[DiodeEvent]:
    sides, events = switch_sides(on, feed.observation.sample_rate_hz), []
    stretch = np.searchsorted(_stretches(feed), [lit.start for lit, _ in sides], "right")
    for number in np.unique(stretch):
        chosen = [sides[index] for index in np.flatnonzero(stretch == number)]
        steps = []
        for group in np.array_split(np.arange(len(chosen)), min(len(chosen), _MOST_DIODE_STEPS)):
            pairs = [[_mean(_sound(power.read(side))) for side in chosen[index]] for index in group]
            steps.append(_mean(np.stack([lit - dark for lit, dark in pairs], axis=-1)))
        n_pairs = sum(lit.stop - lit.start for lit, _ in chosen)
        mjd = float(np.mean([feed.mjd[lit.start] for lit, _ in chosen]))
        events.append(_event(steps, pairs[0][1], n_pairs, mjd, feed))
    return events
