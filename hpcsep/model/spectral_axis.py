"""Where the bands of Level 2 lie in frequency: one even run of them, or a run of velocity planes about each line."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

SPECSYS = {"topocentric": "TOPOCENT", "barycentric": "BARYCENT", "lsrk": "LSRK"}  # as FITS names the frames


class BandSettings(Protocol):
    """What `SpectralAxis.of` needs from a job's settings."""

    @property
    def window_edges_ghz(self) -> list[list[float]]:
        """The edges of the planes in each spectral window."""

    @property
    def frame(self) -> str:
        """The frame of rest of those edges, as a key of `SPECSYS`."""

    @property
    def rest_ghz(self) -> tuple[float, ...]:
        """The rest frequency of each window's line. Plain bands have none."""


@dataclass(frozen=True)
class SpectralAxis:
    """The frequencies of the bands, in one or more spectral windows with the same number of planes.

    Bands are numbered through one window after another. A line's planes rise in velocity.
    """

    edges_ghz: np.ndarray  # (window, plane + 1), in `frame`
    frame: str = "topocentric"
    rest_ghz: tuple[float, ...] = ()  # of each window's line; empty for plain bands

    @classmethod
    def of(cls, bands: BandSettings) -> "SpectralAxis":
        """Return the axis that a job's settings describe."""
        return cls(np.array(bands.window_edges_ghz), bands.frame, bands.rest_ghz)

    @property
    def n_planes(self) -> int:
        """The number of planes in each window."""
        return self.edges_ghz.shape[1] - 1

    @property
    def limits_ghz(self) -> np.ndarray:
        """The lower and upper edge of each band, with shape (2, band)."""
        return np.sort([self.edges_ghz[:, :-1].ravel(), self.edges_ghz[:, 1:].ravel()], axis=0)

    @property
    def centres_ghz(self) -> np.ndarray:
        """The middle of each band, which is the frequency that it is labelled with."""
        return self.limits_ghz.mean(axis=0)

    @property
    def windows_ghz(self) -> np.ndarray:
        """The lower and upper edge of each window, with shape (window, 2)."""
        return np.sort(self.edges_ghz[:, [0, -1]])
