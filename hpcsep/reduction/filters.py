"""PCA on a merged scan: first the modes that the feeds share, then each feed's own."""

from dataclasses import replace

import numpy as np

from hpcsep.job import Job
from hpcsep.model.scan import ReducedScan
from hpcsep.numerics.series import segment_slices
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


def remove_standing_waves(job: Job, scan: ReducedScan) -> None:
    """Clean `scan.data_k` in place, and record how many modes went."""
    settings, record = job.pca, scan.record
    if job.bands.width_ghz > _WIDEST_BAND_GHZ:
        return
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
