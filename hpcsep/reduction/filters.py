"""The filters that a scan's cleaned bands pass through, in order."""

from dataclasses import replace

import numpy as np

from hpcsep.calibration.highpass import highpass
from hpcsep.job import Job
from hpcsep.model.scan import ReducedScan
from hpcsep.numerics.series import runs, segment_slices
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
    """Changes `scan.data_k` in place. Every filter sees each feed as it is added, and then the merged scan."""

    def __init__(self, job: Job) -> None:
        self.job = job

    @property
    def is_wanted(self) -> bool:
        return True

    def clean_feed(self, scan: ReducedScan, row: int) -> None:
        """Filter one feed, whose data, weights, flags and pointing are in the scan's `row`."""

    def clean_scan(self, scan: ReducedScan) -> None:
        """Filter all the feeds together."""


class Highpass(ScanFilter):
    """Takes the slow drifts out of each band."""

    @property
    def is_wanted(self) -> bool:
        return self.job.calibration.normalisation == "highpass"

    def clean_feed(self, scan: ReducedScan, row: int) -> None:
        knee_cycles_per_sample = self.job.calibration.highpass_hz / scan.record.sample_rate_hz
        for sideband, flags in enumerate(scan.flags[row]):
            for first, last in runs((scan.band_sideband[row] == sideband) & (scan.weight[row] > 0)):
                for piece in segment_slices(scan.segment[row]):
                    highpass(scan.data_k[row, first:last], flags == 0, piece, knee_cycles_per_sample)


class StandingWaves(ScanFilter):
    """PCA: first the modes that the feeds share, then each feed's own. The records say how many went."""

    @property
    def is_wanted(self) -> bool:
        return self.job.pca.enabled and self.job.bands.width_ghz <= _WIDEST_BAND_GHZ

    def clean_scan(self, scan: ReducedScan) -> None:
        job, settings, record = self.job, self.job.pca, scan.record
        search = Search(
            most_modes=settings.most_modes if scan.feeds.size > 1 else 0,
            threshold=settings.threshold,
            block_samples=max(round(settings.block_seconds * record.sample_rate_hz), 1),
            line_bands=max(round(settings.line_ghz / job.bands.width_ghz), 1),
        )
        feeds = {feed: _stretches(scan, row) for row, feed in enumerate(scan.feeds.tolist())}
        shared = remove_modes([each for own in feeds.values() for each in own], search, np.zeros(job.bands.count, bool))
        record.pca_modes, search = shared.n_modes, replace(search, most_modes=settings.most_feed_modes)
        for unit in record.units:
            if unit.done:
                unit.pca_modes = remove_modes(feeds[unit.feed], search, shared.line_bands).n_modes


FILTERS: list[type[ScanFilter]] = [Highpass, StandingWaves]


def scan_filters(job: Job) -> list[ScanFilter]:
    """Those that the job asks for."""
    return [each for each in (kind(job) for kind in FILTERS) if each.is_wanted]
