"""One feed of one raw file, as the reduction sees it whatever the telescope."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from hpcsep.calibration.calibrator import Calibrator
from hpcsep.errors import DataError
from hpcsep.model.observation import Observation, ScanSpan


class Unusable(DataError):
    """A unit or a sideband that cannot be used. `cause` is its kind in a word or two."""

    def __init__(self, cause: str, reason: str) -> None:
        super().__init__(reason)
        self.cause = cause


class FeedData(ABC):
    """One feed of an open raw file. A format's reader sets the attributes, and gives power and pointing when asked."""

    observation: Observation
    number: int
    mjd: np.ndarray  # (sample,) UTC, for the whole file
    frequency_ghz: np.ndarray  # (sideband, channel)
    channel_hz: np.ndarray  # (sideband,): the width of a channel
    channel_flags: np.ndarray  # (sideband, channel) uint16: the `ChannelFlag`s that need no data
    calibrator: Calibrator
    channels_averaged: float = 1.0  # how many of the spectrometer's own channels make one of the file's
    hot_tsys_k: float = np.inf  # a sideband with a higher median Tsys is noted
    saturation: float = np.inf  # the rise in power, as a share of the level, that no source on the sky can cause

    @abstractmethod
    def sidebands(self, samples: slice) -> Iterator[np.ndarray]:
        """Yield each sideband's power in turn, as C-contiguous float32 (channel, sample) that the caller may change."""

    @abstractmethod
    def recorded_angles_deg(self, samples: slice) -> dict[str, np.ndarray]:
        """Return those of `ra`, `dec`, `az` and `el` that the file has, as new float64 arrays."""

    def sample_flags(self, samples: slice) -> np.ndarray:
        """Return the `SampleFlag` bits (sample,) that the file itself sets."""
        return np.zeros(samples.stop - samples.start, np.uint8)

    def notes(self, scan: ScanSpan) -> list[str]:
        """Return a note on each thing that went wrong while the scan was read."""
        return []

    def pointing_deg(self, samples: slice) -> dict[str, np.ndarray]:
        """Return `ra`, `dec`, `az` and `el` at these samples. A pair that the file lacks is computed from the other."""
        angles = self.recorded_angles_deg(samples)
        if len(angles) < 4:
            from hpcsep.numerics import astrometry

            known = next((pair for pair in (("az", "el"), ("ra", "dec")) if set(pair) <= set(angles)), None)
            if known is None:
                raise Unusable("pointing", "the pointing has neither RA and Dec nor azimuth and elevation")
            assert self.observation.site
            convert = astrometry.horizontal_to_icrs if known[0] == "az" else astrometry.icrs_to_horizontal
            with np.errstate(invalid="ignore"):
                derived = convert(angles[known[0]], angles[known[1]], self.mjd[samples], self.observation.site)
            angles |= dict(zip(("ra", "dec") if known[0] == "az" else ("az", "el"), derived, strict=True))
        return angles
