"""One unit's channels as they lie on the job's spectral axis, with the telescope's motion taken out."""

from dataclasses import dataclass, field, replace

import numpy as np

from hpcsep.calibration.bands import FEWEST_FREE_CHANNELS, Binning, centres_from_edges_ghz, line_channels
from hpcsep.job import Job
from hpcsep.model.constants import LIGHT_KMS
from hpcsep.model.flags import ChannelFlag
from hpcsep.model.spectral_axis import SpectralAxis
from hpcsep.reduction.feed import FeedData
from hpcsep.separation.shapes import SpectralShapes

_POINTINGS = 256  # of a scan, at which the Doppler shift is worked out
_NOTABLE_SPREAD = 0.25  # in widths of a band or a channel, whichever is wider


@dataclass(frozen=True)
class FramedChannels:
    """One sideband's channels in one scan."""

    axis: SpectralAxis
    frequency_ghz: np.ndarray  # (channel,), in the axis's frame
    channel_ghz: float
    notes: list[str] = field(default_factory=list)  # of the unit, which its sidebands share

    @property
    def in_lines(self) -> np.ndarray:
        """Whether each channel may hold a line that is to be mapped."""
        return line_channels(self.axis, self.frequency_ghz, self.channel_ghz)

    def sparing_bursts(self, flags: np.ndarray) -> np.ndarray:
        """Return `flags` (channel,) less those for bursts at a line, since a bright source makes such bursts too.

        A note tells of the channels that are spared.
        """
        spared = self.in_lines & (flags == ChannelFlag.INTERFERENCE)
        if spared.any():
            self.notes.append(
                f"{spared.sum()} channels from {self.frequency_ghz[spared].min():.6f} GHz vary in bursts and are kept, "
                "since a bright line does so; if it is interference, the splits will disagree"
            )
        return np.where(spared, 0, flags)

    def sparing_lines(
        self, templates: SpectralShapes, tsys_k: np.ndarray, received_ghz: np.ndarray, tsys_noise: float
    ) -> SpectralShapes:
        """Return the shapes with estimators that use only the channels beside the lines, so the fit spares the lines.

        They are returned unchanged if too few such channels are left.
        """
        is_free = templates.used & ~self.in_lines
        if np.array_equal(is_free, templates.used) or is_free.sum() < FEWEST_FREE_CHANNELS:
            return templates
        beside = SpectralShapes.build(tsys_k, received_ghz, is_free, tsys_noise)
        return replace(templates, estimators=beside.estimators, z=beside.z)

    def binning(self, tsys_k: np.ndarray, used: np.ndarray) -> Binning:
        """Assign the `used` channels to the bands of the axis, with weights that follow from their Tsys."""
        return Binning.on_axis(self.axis, self.frequency_ghz, self.channel_ghz, tsys_k, used)


def channel_centres_ghz(job: Job, feed: FeedData) -> np.ndarray:
    """Return the channels' central frequencies (sideband, channel) at the telescope. A file may store their edges."""
    if job.instrument.stored_frequency == "centre":
        return feed.frequency_ghz
    return centres_from_edges_ghz(feed.frequency_ghz, feed.channel_hz / 1e9 / feed.channels_averaged)


def framed_channels(
    job: Job, feed: FeedData, mjd: np.ndarray, angles_deg: dict[str, np.ndarray]
) -> tuple[list[FramedChannels], list[str]]:
    """Shift each sideband's channels into the frame of the job's spectral axis, by the scan's mean Doppler factor.

    Returns one `FramedChannels` for each sideband, and the list of notes that they all add to.
    """
    axis, factor, notes = SpectralAxis.of(job.bands), 1.0, []
    if axis.frame != "topocentric":
        from hpcsep.numerics.doppler import doppler_factor

        assert feed.observation.site
        ra, dec = (angles_deg[name][:: max(mjd.size // _POINTINGS, 1)] for name in ("ra", "dec"))
        factors = doppler_factor(axis.frame, ra, dec, float(np.median(mjd)), feed.observation.site)
        factor, middle_ghz = float(factors.mean()), float(axis.centres_ghz.mean())
        resolution_ghz = max(np.ptp(axis.limits_ghz, axis=0).min(), feed.channel_hz.min() / 1e9)
        if factors.std() * middle_ghz > _NOTABLE_SPREAD * resolution_ghz:
            notes.append(
                f"the Doppler shift differs by {np.ptp(factors) * LIGHT_KMS:.2g} km/s across this scan and only its "
                "mean is corrected, which moves and widens narrow lines"
            )
    widths_ghz = feed.channel_hz / 1e9 * factor
    sidebands = zip(feed.frequency_ghz * factor, widths_ghz.tolist(), strict=True)
    return [FramedChannels(axis, ghz, width_ghz, notes) for ghz, width_ghz in sidebands], notes
