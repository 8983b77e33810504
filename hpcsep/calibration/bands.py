"""Averaging one sideband's channels into frequency bands, in K, with inverse-variance weights."""

from dataclasses import dataclass

import numpy as np

from hpcsep.model.spectral_axis import SpectralAxis

FEWEST_FREE_CHANNELS = 8  # A sideband needs this many channels beside the lines to fix its continuum.
_BASELINE_GROUPS = 8  # a line's baseline is fitted to this many groups of the nearest channels that are free of lines
_BASELINE_WINDOWS = 4  # which together are this many times as wide as its window
_FEWEST_BASELINE_CHANNELS = 64
_LEAST_COVER = 0.5  # A velocity plane that is covered less than this would hold the sky of another velocity.
_MOST_UNCOVERED_SHIFT = 0.1  # in widths of a sideband


def channel_widths_ghz(frequency_ghz: np.ndarray, if_alone_ghz: np.ndarray | float) -> np.ndarray:
    """Return the channel spacing (sideband,) of `frequency_ghz` (sideband, channel).

    Sidebands of only one channel get `if_alone_ghz`.
    """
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


def centres_from_edges_ghz(frequency_ghz: np.ndarray, channel_ghz: np.ndarray) -> np.ndarray:
    """The centres of channels (sideband, channel) that are labelled with their leading edges.

    `channel_ghz` (sideband,) is the width that the labels refer to. A lone channel is taken to rise in frequency.
    """
    falling = frequency_ghz[:, -1] < frequency_ghz[:, 0]
    return frequency_ghz + np.where(falling, -channel_ghz, channel_ghz)[:, None] / 2


def wanted_centres_ghz(axis: SpectralAxis, frequency_ghz: np.ndarray) -> np.ndarray:
    """(band,): the frequency whose sky each band should hold, whichever of the channels (sideband, channel) are lost.

    That is its centre, unless the receiver itself misses much of the band: then it is the middle of the rest.
    """
    channels = np.sort(frequency_ghz, axis=None)
    first, last = np.searchsorted(channels, axis.limits_ghz)
    totals = np.append(0, channels.cumsum())
    covered_ghz = (totals[last] - totals[first]) / np.maximum(last - first, 1)
    is_far = np.abs(covered_ghz - axis.centres_ghz) > _MOST_UNCOVERED_SHIFT * np.ptp(frequency_ghz, axis=1).max()
    return np.where(is_far & (last > first), covered_ghz, axis.centres_ghz)


def line_channels(axis: SpectralAxis, frequency_ghz: np.ndarray, channel_ghz: float) -> np.ndarray:
    """Which channels (channel,), given in the axis's frame, reach into a line's window."""
    low, high = axis.windows_ghz[: len(axis.rest_ghz)].T[..., None]
    return np.any((frequency_ghz + channel_ghz / 2 > low) & (frequency_ghz - channel_ghz / 2 < high), axis=0)


@dataclass(frozen=True)
class Binning:
    """The weights that average one sideband's normalised channels into bins in K, one for each band it reaches.

    Channels are first averaged in groups, called slots. Each slot is a bin, unless bins share channels: then the matrix
    `mixing` makes the bins from the slots.
    """

    bands: np.ndarray  # (bin,): the bands that have channels here, rising
    channel_bin: np.ndarray  # (channel,): its slot; -1 if not used; one beyond the last slot if used but in no band
    channel_weight: np.ndarray  # (channel,): K per unit of normalised data
    information: np.ndarray  # (bin,): Σ 1/Tsys², which over σ² is the bin's weight
    frequency_ghz: np.ndarray  # (bin,): the mean frequency of its channels, as they are weighted
    mixing: np.ndarray | None = None  # (bin, slot)

    @classmethod
    def build(cls, frequency_ghz: np.ndarray, tsys_k: np.ndarray, used: np.ndarray, edges_ghz: np.ndarray) -> "Binning":
        """Put each `used` channel whole into the band that holds its centre, weighted by 1 / Tsys².

        `edges_ghz` are the edges of the bands, and the other arrays are (channel,).
        """
        return cls._of_groups(band_of_channels(frequency_ghz, edges_ghz), frequency_ghz, tsys_k, used)

    @classmethod
    def on_axis(
        cls, axis: SpectralAxis, frequency_ghz: np.ndarray, channel_ghz: float, tsys_k: np.ndarray, used: np.ndarray
    ) -> "Binning":
        """Bin the `used` channels onto a spectral axis. `frequency_ghz` (channel,) is in the frame of that axis.

        Where they move against the bands from scan to scan, a channel is shared among the bands by their overlap.
        Lines also lose a straight baseline, which is fitted to the channels on either side of their windows.
        """
        if axis.frame == "topocentric" and not axis.rest_ghz:
            return cls.build(frequency_ghz, tsys_k, used, axis.edges_ghz[0])
        group = _groups_between_edges(axis, frequency_ghz, channel_ghz, used)
        slots = cls._of_groups(group, frequency_ghz, tsys_k, used)
        cover, share = _overlaps(axis, slots.channel_bin, slots.bands.size, frequency_ghz, channel_ghz)
        is_free = share.sum(axis=0) == 0
        if axis.rest_ghz:
            bands = np.flatnonzero((cover >= _LEAST_COVER) & (is_free.sum() > 1))
        else:
            bands = np.flatnonzero(cover)
        mixing = share[bands] * slots.information
        mixing /= mixing.sum(axis=1, keepdims=True)
        mean_ghz, window = mixing @ slots.frequency_ghz, bands // axis.n_planes
        for line in np.unique(window) if axis.rest_ghz else ():
            offset_ghz = slots.frequency_ghz - (middle_ghz := axis.windows_ghz[line].mean())
            baseline = _baseline(offset_ghz, slots.information, is_free)
            mixing[window == line] -= np.vander(mean_ghz[window == line] - middle_ghz, 2) @ baseline
        information = 1 / (mixing**2 @ (1 / slots.information))
        return cls(bands, slots.channel_bin, slots.channel_weight, information, mean_ghz, mixing)

    @classmethod
    def _of_groups(
        cls, group: np.ndarray, frequency_ghz: np.ndarray, tsys_k: np.ndarray, used: np.ndarray
    ) -> "Binning":
        inside = used & (group >= 0)
        bands, index = np.unique(group[inside], return_inverse=True)
        channel_bin, channel_weight = np.where(used, bands.size, -1), np.zeros(used.size)
        channel_bin[inside] = index
        information = np.bincount(index, tsys_k[inside] ** -2.0)
        channel_weight[inside] = 1 / (tsys_k[inside] * information[index])
        mean_ghz = np.bincount(index, frequency_ghz[inside] * tsys_k[inside] ** -2.0) / information
        return cls(bands, channel_bin, channel_weight, information, mean_ghz)

    @property
    def n_slots(self) -> int:
        """The number of groups into which the channels are first averaged."""
        return self.bands.size if self.mixing is None else self.mixing.shape[1]

    def of_slots(self, slots_k: np.ndarray) -> np.ndarray:
        """Turn temperatures (slot, ...) into (bin, ...). Rows beyond the last slot are ignored."""
        slots_k = slots_k[: self.n_slots]
        return slots_k if self.mixing is None else self.mixing.astype(slots_k.dtype) @ slots_k

    def of_shapes(self, shapes: np.ndarray) -> np.ndarray:
        """Bin spectra (term, channel) of normalised data, and return them as (term, bin) in K."""
        slots, sums = np.maximum(self.channel_bin, 0), np.zeros((self.n_slots + 1, len(shapes)))
        for term, shape in enumerate(shapes):
            sums[:, term] = np.bincount(slots, shape * self.channel_weight, self.n_slots + 1)
        return self.of_slots(sums).T


def baseline_channels(window_channels: float) -> float:
    """How many channels a line's baseline is fitted to, if the sideband has them."""
    return max(_BASELINE_WINDOWS * window_channels, _FEWEST_BASELINE_CHANNELS)


def _groups_between_edges(
    axis: SpectralAxis, frequency_ghz: np.ndarray, channel_ghz: float, used: np.ndarray
) -> np.ndarray:
    """(channel,): a number that is common to channels with the same share in every band.

    Channels that are in no band get -1, or beside lines are gathered in short runs for the baselines.
    """
    edges = np.sort(axis.edges_ghz, axis=None)
    group = np.searchsorted(edges, frequency_ghz - channel_ghz / 2, "right")
    group += np.searchsorted(edges, frequency_ghz + channel_ghz / 2)
    if not axis.rest_ghz:
        return np.where((group > 0) & (group < 2 * edges.size), group, -1)
    is_free = ~line_channels(axis, frequency_ghz, channel_ghz)
    n_free = int(np.sum(is_free & used))
    length = baseline_channels(np.ptp(axis.windows_ghz, axis=1).max() / channel_ghz) / _BASELINE_GROUPS
    run = np.cumsum(is_free & used) // int(max(min(length, n_free / _BASELINE_GROUPS), 1))
    return np.where(is_free, (1 + run) * (2 * edges.size + 1) + group if n_free >= FEWEST_FREE_CHANNELS else -1, group)


def _overlaps(
    axis: SpectralAxis, slot: np.ndarray, n_slots: int, frequency_ghz: np.ndarray, channel_ghz: float
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each band (band,) that the slots cover, and that of each slot in each band (band, slot)."""
    inside = (slot >= 0) & (slot < n_slots)
    _, first, counts = np.unique(slot[inside], return_index=True, return_counts=True)
    centre_ghz, (low, high) = frequency_ghz[inside][first], axis.limits_ghz[..., None]
    overlap_ghz = np.minimum(centre_ghz + channel_ghz / 2, high) - np.maximum(centre_ghz - channel_ghz / 2, low)
    overlap_ghz = overlap_ghz.clip(0)
    return overlap_ghz @ counts / (high - low)[:, 0], overlap_ghz / channel_ghz


def _baseline(offset_ghz: np.ndarray, information: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """(2, slot): the weights that give the slope and the level of a straight line through the nearest free slots."""
    free = np.flatnonzero(is_free)
    nearest = free[np.argsort(np.abs(offset_ghz[free]))[:_BASELINE_GROUPS]]
    root, weights = np.sqrt(information[nearest]), np.zeros((2, offset_ghz.size))
    weights[:, nearest] = np.linalg.pinv(np.vander(offset_ghz[nearest], 2) * root[:, None]) * root
    return weights
