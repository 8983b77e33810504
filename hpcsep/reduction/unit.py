"""Summarising one unit: from raw power to a few flagged series and its frequency bins."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from typing import Protocol

import numpy as np

from hpcsep.calibration import pointing
from hpcsep.calibration.calibrator import SystemTemperature
from hpcsep.job import Job
from hpcsep.model.flags import ChannelFlag, SampleFlag
from hpcsep.model.observation import ScanSpan
from hpcsep.model.records import UnitRecord
from hpcsep.model.scan import STORED_MODES
from hpcsep.numerics.series import segment_slices
from hpcsep.reduction import losses, samples
from hpcsep.reduction.cleaning import subtract_products
from hpcsep.reduction.condensed import Bins, CondensedUnit, UnitSeries
from hpcsep.reduction.feed import FeedData, Unusable
from hpcsep.reduction.masks import mask_flags
from hpcsep.reduction.sideband import Sideband, summarise_sideband
from hpcsep.reduction.spectral_frame import FramedChannels, channel_centres_ghz, framed_channels
from hpcsep.separation.modes import GainModes, remove_gain_modes
from hpcsep.separation.patterns import Patterns
from hpcsep.separation.shapes import SpectralShapes
from hpcsep.separation.spectra import GainSpectra
from hpcsep.separation.summary import Summary

_LEAST_GOOD_SHARE = 0.05
# Averaging channels lowers z and the noise alike, so z is recorded for channels of one width: the paper's.
_REFERENCE_CHANNEL_HZ = 2e9 / 1024


class Injector(Protocol):
    """Something that adds a known sky to raw power as it is read."""

    has_added: bool
    notes: list[str]

    def add(self, power: np.ndarray, sideband: int, tsys_k_of: Callable[[np.ndarray], np.ndarray]) -> None:
        """Add the sky to a sideband's `power` (channel, sample) in place. `tsys_k_of` gives Tsys from the levels."""


class UnitSummariser:
    """Condenses the scans of one feed, each to a few time series and its frequency bins.

    Parameters
    ----------
    feed
        The feed's raw data.
    excluded
        The sidebands to leave out.
    timed
        Wraps the iterator over the sidebands' power, so that the caller can time the reading.
    injector
        Makes the `Injector` of a scan from the feed and its pointing, if a sky is to be added.
    """

    def __init__(
        self,
        job: Job,
        feed: FeedData,
        excluded: list[int],
        timed: Callable[[Iterator[np.ndarray]], Iterator[np.ndarray]] = iter,
        injector: Callable[[FeedData, dict[str, np.ndarray]], Injector] | None = None,
    ) -> None:
        feed = copy(feed)
        feed.frequency_ghz = channel_centres_ghz(job, feed)
        self._job, self._feed, self._excluded, self._timed, self._injector = job, feed, excluded, timed, injector
        self._rate_hz, self._channel_hz = feed.observation.sample_rate_hz, feed.channel_hz

    def summarise(self, scan: ScanSpan) -> CondensedUnit:
        """Read, flag, calibrate and condense one scan, and take out its gain modes.

        Raises `Unusable` if too little of it can be used. Lesser losses are entered in the record of the result.
        """
        span = slice(scan.start, scan.stop)
        mjd, angles_deg = self._feed.mjd[span], self._feed.pointing_deg(span)
        flags = np.tile(samples.feed_flags(self._job, mjd, angles_deg, self._rate_hz), (len(self._channel_hz), 1))
        flags |= self._feed.sample_flags(span)
        masks, obsid = self._job.flagging.masks, self._feed.observation.obsid
        channel_flags = self._feed.channel_flags | mask_flags(masks, obsid, self._feed.number, self._feed.frequency_ghz)
        injector = self._injector(self._feed, angles_deg) if self._injector else None
        framed, frame_notes = framed_channels(self._job, self._feed, mjd, angles_deg)
        live, lost = self._sidebands(scan, channel_flags, injector, framed, angles_deg)

        series = np.zeros((len(flags), 4, mjd.size))
        total = np.zeros(flags.shape)
        for index, each in live.items():
            series[index], total[index] = each.series, each.series[1] / each.templates.gain_as_sky[0]
            flags[index, each.dropouts] |= np.uint8(SampleFlag.DROPOUT)
        flags[list(lost)] |= np.uint8(SampleFlag.LOST_SIDEBAND)
        segment = samples.flag_and_split(
            self._job, flags, total, series[:, 0], mjd, angles_deg, self._rate_hz, self._feed.saturation
        )
        shares, notes = losses.account(channel_flags, flags, {index: each.cause for index, each in lost.items()})
        if np.mean(flags[list(live)] == 0) < _LEAST_GOOD_SHARE:
            cause = max(shares, key=shares.__getitem__)
            raise Unusable(cause, f"nearly every sample is flagged: {'; '.join(notes) or cause}")

        summary, modes = self._summary(series, flags == 0, live, angles_deg)
        shaped_k = (series[:, 1] - summary.blend_k if len(modes.series) else np.zeros((0, 0))).astype(np.float32)
        _subtract_modes(modes, live, series[:, 3])
        record = self._record(live, angles_deg, summary)
        record.mode_rms = [float(f"{each:.4g}") for each in modes.series.std(axis=1)]
        record.slow_patterns = modes.n_slow
        record.lost_share = shares
        record.notes += [f"sideband {index} is lost: {each}" for index, each in lost.items()] + notes
        record.notes += injector.notes if injector else []
        if injector and not injector.has_added:
            record.notes.append("nothing was injected: injection.file is empty at these positions and frequencies")
        if n_breaks := int(segment[-1]):
            record.notes.append(f"split into {n_breaks + 1} segments at time gaps, long dropouts or jumps")
        record.notes += self._feed.notes(scan) + frame_notes
        tsys_k, mean_shapes_k = np.zeros(channel_flags.shape, np.float32), np.zeros((len(flags), 4))
        for index, each in live.items():
            tsys_k[index] = each.tsys.kelvin
            mean_shapes_k[index] = each.shapes @ each.tsys.kelvin / each.templates.used.sum()
        angles = np.array([angles_deg[name] for name in ("ra", "dec", "az", "el")], np.float32)
        frequency_ghz, extra = self._feed.frequency_ghz, series[:, 2:].astype(np.float32)
        streams = UnitSeries(
            mjd,
            angles,
            flags,
            segment,
            frequency_ghz,
            tsys_k,
            channel_flags,
            extra,
            mean_shapes_k,
            modes.shapes[:STORED_MODES].astype(np.float32),
            shaped_k,
            modes.contradicted,
        )
        return CondensedUnit(
            record, summary, GainSpectra.measure(summary, segment_slices(segment)), streams, _bins(live)
        )

    def _sidebands(
        self,
        scan: ScanSpan,
        channel_flags: np.ndarray,
        injector: Injector | None,
        framed: list[FramedChannels],
        angles_deg: dict[str, np.ndarray],
    ) -> tuple[dict[int, Sideband], dict[int, Unusable]]:
        live, lost = {}, {}
        calibrator = self._feed.calibrator

        def calibrate(sideband: int, level: np.ndarray) -> SystemTemperature:
            if (tsys := calibrator.system_temperature(sideband, scan, level)) is None:
                raise Unusable(calibrator.cause, calibrator.failure)
            return tsys

        def tsys_k_of(sideband: int, level: np.ndarray) -> np.ndarray:
            tsys = calibrator.system_temperature(sideband, scan, level)
            return tsys.kelvin if tsys else np.zeros(level.size)

        for index, power in enumerate(self._timed(self._feed.sidebands(slice(scan.start, scan.stop)))):
            flags, frequency_ghz = channel_flags[index], self._feed.frequency_ghz[index]
            try:
                if index in self._excluded:
                    raise Unusable("exclusion list", "it is in the exclusion list")
                if injector:
                    injector.add(power, index, partial(tsys_k_of, index))
                live[index] = summarise_sideband(
                    self._job, power, frequency_ghz, flags, partial(calibrate, index), framed[index], angles_deg
                )
            except Unusable as error:
                lost[index] = error
                kinds = {"exclusion list": ChannelFlag.EXCLUDED, calibrator.cause: ChannelFlag.NO_CALIBRATION}
                flags[flags == 0] = kinds.get(error.cause, ChannelFlag.DEAD)
        if not live:
            reasons = dict.fromkeys(str(each) for each in lost.values())
            raise Unusable(lost[0].cause, "every sideband is lost: " + "; or ".join(reasons))
        if not any(each.binning.bands.size for each in live.values()):
            where = (
                "at a line and beside it" if self._job.goal.has_lines else "between bands.start_ghz and bands.stop_ghz"
            )
            raise Unusable("out of band", f"no usable channel lies {where}")
        return live, lost

    def _summary(
        self, series: np.ndarray, good: np.ndarray, live: dict[int, Sideband], angles_deg: dict[str, np.ndarray]
    ) -> tuple[Summary, GainModes]:
        frequency_ghz = self._feed.frequency_ghz
        nothing = SpectralShapes.build(frequency_ghz[0], frequency_ghz[0], np.zeros(frequency_ghz.shape[1], bool))
        templates = [live[index].templates if index in live else nothing for index in range(len(series))]
        sigma = np.array([live[index].sigma if index in live else 1.0 for index in range(len(series))])
        summary = Summary.build(series[:, :3], good, templates, sigma, frequency_ghz.mean(axis=1), self._rate_hz)
        patterns = [live[i].patterns if i in live else Patterns.none(nothing.used.size) for i in range(len(series))]
        seen = [live[index].pattern_series if index in live else np.zeros(0) for index in range(len(series))]
        beam_samples = pointing.beam_samples(angles_deg["ra"], angles_deg["dec"], self._job.beam_arcmin)
        summary, modes = remove_gain_modes(summary, templates, patterns, seen, sigma, beam_samples)
        return summary.with_measured_noise(), modes

    def _record(self, live: dict[int, Sideband], angles_deg: dict[str, np.ndarray], summary: Summary) -> UnitRecord:
        tsys_k, noise_ratio = np.zeros((2, summary.z.size))
        for index, each in live.items():
            tsys_k[index] = np.median(each.tsys.kelvin[each.templates.used])
            noise_ratio[index] = each.sigma * np.sqrt(self._channel_hz[index] / self._rate_hz)
        found = [each.tsys for each in live.values()]
        events = sorted({event for each in found for event in each.events})
        notes = [
            f"sideband {i} is hot: its median Tsys is {k:.0f} K"
            for i, k in enumerate(tsys_k)
            if k > self._feed.hot_tsys_k
        ]
        notes += self._feed.calibrator.notes(events)
        return UnitRecord(
            feed=self._feed.number,
            notes=notes,
            ra_deg=pointing.mean_angle_deg(angles_deg["ra"]),
            dec_deg=float(angles_deg["dec"].mean()),
            az_deg=pointing.mean_angle_deg(angles_deg["az"]),
            el_deg=float(angles_deg["el"].mean()),
            tsys_k=tsys_k.round(3).tolist(),
            gain_information=(summary.z * self._channel_hz / _REFERENCE_CHANNEL_HZ).round(4).tolist(),
            noise_ratio=noise_ratio.round(4).tolist(),
            fit_chi2=float(np.mean([_remaining_chi2(each) for each in live.values()])),
            plain_chi2=float(np.mean([each.patterns.plain_chi2 or each.fit_chi2 for each in live.values()])),
            vane_events=events,
            vane_age_seconds=max(each.age_seconds for each in found),
            tsys_errors={name: float(np.mean([each.errors[name] for each in found])) for name in found[0].errors},
        )


def _remaining_chi2(sideband: Sideband) -> float:
    return sideband.patterns.chi2 if len(sideband.patterns.spectra) else sideband.fit_chi2


def _subtract_modes(modes: GainModes, live: dict[int, Sideband], mean_k: np.ndarray) -> None:
    """Take the modes out of each sideband's bins, and out of the channels' plain mean (sideband, sample)."""
    for index, each in live.items() if len(modes.series) else ():
        shapes = modes.shapes[:, index]
        subtract_products(each.binned_k, each.binning.of_shapes(shapes).T.astype(np.float32, order="C"), modes.series)
        mean_k[index] -= (shapes @ each.tsys.kelvin / each.templates.used.sum()).astype(np.float32) @ modes.series


def _bins(live: dict[int, Sideband]) -> Bins:
    return Bins(
        data_k=np.concatenate([each.binned_k for each in live.values()]),
        band=np.concatenate([each.binning.bands for each in live.values()]),
        sideband=np.concatenate([np.full(each.binning.bands.size, index) for index, each in live.items()]),
        weight=np.concatenate([each.binning.information / each.sigma**2 for each in live.values()]),
        shapes_k=np.concatenate([each.binning.of_shapes(each.shapes).T for each in live.values()]),
        frequency_ghz=np.concatenate([each.binning.frequency_ghz for each in live.values()]),
    )
