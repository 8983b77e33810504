"""Where the bands of Level 2 lie in frequency: one even run of them, or a run of velocity planes about each line."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

LIGHT_KMS = 299792.458
SPECSYS = {"topocentric": "TOPOCENT", "barycentric": "BARYCENT", "lsrk": "LSRK"}  # as FITS names the frames


class BandSettings(Protocol):
    @property
    def window_edges_ghz(self) -> list[list[float]]: ...

    @property
    def frame(self) -> str: ...

    @property
    def rest_ghz(self) -> tuple[float, ...]: ...


@dataclass(frozen=True)
class SpectralAxis:
    """Bands are numbered through one window after another. A line's planes rise in velocity."""

    edges_ghz: np.ndarray  # (window, plane + 1), in `frame`
    frame: str = "topocentric"
    rest_ghz: tuple[float, ...] = ()  # of each window's line; empty for plain bands

    @classmethod
    def of(cls, bands: BandSettings) -> "SpectralAxis":
        return cls(np.array(bands.window_edges_ghz), bands.frame, bands.rest_ghz)

    @property
    def n_planes(self) -> int:
        """In each window."""
        return self.edges_ghz.shape[1] - 1

    @property
    def limits_ghz(self) -> np.ndarray:
        """(2, band): each band's lower and upper edge."""
        return np.sort([self.edges_ghz[:, :-1].ravel(), self.edges_ghz[:, 1:].ravel()], axis=0)

    @property
    def centres_ghz(self) -> np.ndarray:
        """(band,): the frequencies that the bands are labelled with."""
        return self.limits_ghz.mean(axis=0)

    @property
    def windows_ghz(self) -> np.ndarray:
        """(window, 2): each window's lower and upper edge."""
        return np.sort(self.edges_ghz[:, [0, -1]])
