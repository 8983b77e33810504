"""Averaging one sideband's channels into frequency bands, in K, with inverse-variance weights."""

from dataclasses import dataclass

import numpy as np


def channel_widths_ghz(frequency_ghz: np.ndarray, if_alone_ghz: np.ndarray | float) -> np.ndarray:
    """(sideband,): the spacing of the channels (sideband, channel), or `if_alone_ghz` where there is only one."""
    if frequency_ghz.shape[1] == 1:
        return np.broadcast_to(if_alone_ghz, len(frequency_ghz)).astype(float)
    return np.abs(np.diff(frequency_ghz)).mean(axis=1)


def sideband_edges_ghz(frequency_ghz: np.ndarray, channel_ghz: np.ndarray) -> list[list[float]]:
    """Each sideband's lower and upper edge."""
    edges = np.column_stack([frequency_ghz.min(axis=1) - channel_ghz / 2, frequency_ghz.max(axis=1) + channel_ghz / 2])
    return edges.round(9).tolist()


def band_of_channels(frequency_ghz: np.ndarray, edges_ghz: np.ndarray) -> np.ndarray:
    """Each channel's band, or -1. A channel that lies on an edge goes the way that its sideband runs."""
    nudge = 1e-3 * (frequency_ghz[-1] - frequency_ghz[0]) / frequency_ghz.size
    band = np.searchsorted(edges_ghz, frequency_ghz + nudge, "right") - 1
    return np.where(band < edges_ghz.size - 1, band, -1)


@dataclass(frozen=True)
class Binning:
    bands: np.ndarray  # (bin,): the bands that have channels here, rising
    channel_bin: np.ndarray  # (channel,): -1 if not used; one beyond the last bin if used but in no band
    channel_weight: np.ndarray  # (channel,): K per unit of normalised data
    information: np.ndarray  # (bin,): Σ 1/Tsys², which over σ² is the bin's weight

    @classmethod
    def build(cls, frequency_ghz: np.ndarray, tsys_k: np.ndarray, used: np.ndarray, edges_ghz: np.ndarray) -> "Binning":
        band = band_of_channels(frequency_ghz, edges_ghz)
        inside = used & (band >= 0)
        bands, index = np.unique(band[inside], return_inverse=True)
        channel_bin, channel_weight = np.where(used, bands.size, -1), np.zeros(used.size)
        channel_bin[inside] = index
        information = np.bincount(index, tsys_k[inside] ** -2.0)
        channel_weight[inside] = 1 / (tsys_k[inside] * information[index])
        return cls(bands, channel_bin, channel_weight, information)

    def of_shapes(self, shapes: np.ndarray) -> np.ndarray:
        """(term, bin): what each spectrum (term, channel) of normalised data comes to in K."""
        slots, n_bins = np.maximum(self.channel_bin, 0), self.bands.size
        return np.array([np.bincount(slots, shape * self.channel_weight, n_bins + 1)[:n_bins] for shape in shapes])
