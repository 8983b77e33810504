"""The filters that a scan's cleaned bands pass through, in order."""

from dataclasses import replace

import numpy as np

from hpcsep.calibration.highpass import highpass
from hpcsep.job import Job
from hpcsep.model.scan import ReducedScan
from hpcsep.numerics.series import runs, segment_slices
from hpcsep.reduction import azimuth, statistics
from hpcsep.separation.pca import Search, Stretch, remove_modes

# In wider bands a line is hardly stronger than the shadow that the continuum's fit leaves of it, and passes for a wave.
_WIDEST_BAND_GHZ = 0.125


def _stretches(scan: ReducedScan, row: int) -> list[Stretch]:
    weight = scan.weight[row]
    if not (live := np.flatnonzero(weight)).size:
        return []
    # An empty band joins its neighbour, so that scattered masks do not make many stretches.
    sideband = scan.band_sideband[row, live[np.searchsorted(live, np.arange(weight.size)).clip(max=live.size - 1)]]
    return [
        Stretch(scan.data_k[row, bands], weight[bands], scan.flags[row, sideband[bands.start]] == 0, bands.start)
        for bands in segment_slices(sideband)
    ]


class ScanFilter:
    """A filter that changes `scan.data_k` in place. It sees each feed as it is added, and then the merged scan."""

    def __init__(self, job: Job) -> None:
        self.job = job

    @property
    def is_wanted(self) -> bool:
        """Whether the job asks for this filter."""
        return True

    def clean_feed(self, scan: ReducedScan, row: int) -> None:
        """Filter one feed, whose data, weights, flags and pointing are in the scan's `row`."""

    def clean_scan(self, scan: ReducedScan) -> None:
        """Filter all the feeds together."""


class Highpass(ScanFilter):
    """A filter that takes the slow drifts out of each band."""

    @property
    def is_wanted(self) -> bool:
        """Whether the job's normalisation is "highpass"."""
        return self.job.calibration.normalisation == "highpass"

    def clean_feed(self, scan: ReducedScan, row: int) -> None:
        """Filter each of the feed's bands that holds data, under the flags of its sideband."""
        for sideband, flags in enumerate(scan.flags[row]):
            for first, last in runs((scan.band_sideband[row] == sideband) & (scan.weight[row] > 0)):
                self.apply(scan.data_k[row, first:last], flags == 0, scan.segment[row], scan.record.sample_rate_hz)

    def apply(self, series: np.ndarray, good: np.ndarray, segment: np.ndarray, sample_rate_hz: float) -> None:
        """Filter any float32 `series` (row, sample) in place."""
        for piece in segment_slices(segment):
            highpass(series, good, piece, self.job.calibration.highpass_hz / sample_rate_hz)


class AzimuthAndAirmass(ScanFilter):
    """A filter that takes out of each band what follows the telescope's direction."""

    @property
    def is_wanted(self) -> bool:
        """Whether the job asks for the azimuth filter."""
        return self.job.filters_azimuth

    def clean_feed(self, scan: ReducedScan, row: int) -> None:
        """Project the pointing templates out of the feed's bands, and record how much they held."""
        bases, (removed, freedom) = dict[bytes, np.ndarray](), np.zeros((2, scan.weight.shape[1]))
        good = scan.flags[row] == 0
        for sideband, its_good in enumerate(good):
            for first, last in runs((scan.band_sideband[row] == sideband) & (scan.weight[row] > 0)):
                if (key := its_good.tobytes()) not in bases:
                    bases[key] = self._basis(scan, row, its_good)
                amplitudes = np.zeros((last - first, len(bases[key])))
                azimuth.project_out(scan.data_k[row, first:last], bases[key], amplitudes)
                removed[first:last], freedom[first:last] = np.sum(amplitudes**2, axis=1), len(bases[key])
        excess = removed * scan.weight[row] - freedom
        scatter = np.sqrt(2 * np.maximum(statistics.sideband_sums(scan, row, freedom), 1))
        rms_k = statistics.rms_k(scan, row, excess) / np.sqrt(np.maximum(good.sum(axis=1), 1))
        statistics.note(scan, row, azimuth_k=rms_k, azimuth_sigma=statistics.sideband_sums(scan, row, excess) / scatter)

    def _basis(self, scan: ReducedScan, row: int, good: np.ndarray) -> np.ndarray:
        settings, rate_hz = self.job.azimuth, scan.record.sample_rate_hz
        turn = azimuth.turn_samples(rate_hz) * settings.each_direction
        angles_deg = scan.az_deg[row], scan.el_deg[row]
        templates = azimuth.pointing_templates(*angles_deg, good, settings.order, settings.airmass, turn)
        if len(templates) and (earlier := Highpass(self.job)).is_wanted:  # the pick-up has passed through it too
            earlier.apply(templates, good, scan.segment[row], rate_hz)
        return azimuth.orthonormal(templates, good, scan.segment[row])


class StandingWaves(ScanFilter):
    """A filter that takes out standing waves, which it finds by principal component analysis."""

    @property
    def is_wanted(self) -> bool:
        """Whether the job asks for it, and the bands are narrow enough to tell a line from a wave."""
        return self.job.pca.enabled and self.job.bands.width_ghz <= _WIDEST_BAND_GHZ

    def clean_scan(self, scan: ReducedScan) -> None:
        """Remove the modes that the feeds share and then each feed's own, and record their number and size."""
        job, settings, record = self.job, self.job.pca, scan.record
        search = Search(
            most_modes=settings.most_modes if scan.feeds.size > 1 else 0,
            threshold=settings.threshold,
            block_samples=max(round(settings.block_seconds * record.sample_rate_hz), 1),
            line_bands=max(round(settings.line_ghz / job.bands.width_ghz), 1),
        )
        before = [statistics.central_moments(scan, row)[0] for row in range(scan.feeds.size)]
        feeds = {feed: _stretches(scan, row) for row, feed in enumerate(scan.feeds.tolist())}
        shared = remove_modes([each for own in feeds.values() for each in own], search, np.zeros(job.bands.count, bool))
        record.pca_modes, search = shared.n_modes, replace(search, most_modes=settings.most_feed_modes)
        for unit in record.units:
            if unit.done:
                unit.pca_modes = remove_modes(feeds[unit.feed], search, shared.line_bands).n_modes
                row = list(feeds).index(unit.feed)
                after = statistics.central_moments(scan, row)[0] if shared.n_modes or unit.pca_modes else before[row]
                statistics.note(scan, row, pca_k=statistics.rms_k(scan, row, before[row] - after))


class NoiseStatistics(ScanFilter):
    """A last step that changes nothing, and measures what the filters have left."""

    def clean_scan(self, scan: ReducedScan) -> None:
        """Enter each feed's noise statistics in its record."""
        for row in range(scan.feeds.size):
            statistics.note_noise(scan, row)


FILTERS: list[type[ScanFilter]] = [Highpass, AzimuthAndAirmass, StandingWaves, NoiseStatistics]


def scan_filters(job: Job) -> list[ScanFilter]:
    """Return the filters that the job asks for, in the order in which they run."""
    return [each for each in (kind(job) for kind in FILTERS) if each.is_wanted]
