"""The pass over a sideband's raw power that turns it into a few time series and its frequency bins."""

import numpy as np

from hpcsep.numerics.jit import inlined, kernel, read_only

N_PROJECTIONS = 4
_GROUP = 8  # channels summed in float32 registers before they join the running sums
_EXTRA_AT_ONCE = 4
_TILE = 4096  # samples whose sums stay in the cache


@kernel
def _project(
    power: np.ndarray,
    level: np.ndarray,
    channels: np.ndarray,
    weights: np.ndarray,
    group_bin: np.ndarray,
    projections: np.ndarray,
    binned: np.ndarray,
    extra: np.ndarray,
) -> None:
    n_samples = power.shape[1]
    sums, more = np.empty((N_PROJECTIONS + 1) * _TILE, np.float32), np.empty(len(extra) * _TILE, np.float32)
    for start in range(0, n_samples, _TILE):
        stop = min(start + _TILE, n_samples)
        sums[:] = 0
        more[:] = 0
        for group in range(len(channels)):
            rows, w = _rows(power, channels[group], start, stop), weights[group]
            levels = _eight(level[group])
            w0, w1, w2, w3, w4 = _eight(w[0]), _eight(w[1]), _eight(w[2]), _eight(w[3]), _eight(w[4])
            for t in range(stop - start):
                d = _deviations(rows, levels, t)
                sums[t] += _dot(d, w0)
                sums[_TILE + t] += _dot(d, w1)
                sums[2 * _TILE + t] += _dot(d, w2)
                sums[3 * _TILE + t] += _dot(d, w3)
                sums[4 * _TILE + t] += _dot(d, w4)
            # These rows are still in the cache.
            for first in range(0, len(extra), _EXTRA_AT_ONCE):
                k = first + N_PROJECTIONS + 1
                w0, w1, w2, w3 = _eight(w[k]), _eight(w[k + 1]), _eight(w[k + 2]), _eight(w[k + 3])
                running = more[first * _TILE :]
                for t in range(stop - start):
                    d = _deviations(rows, levels, t)
                    running[t] += _dot(d, w0)
                    running[_TILE + t] += _dot(d, w1)
                    running[2 * _TILE + t] += _dot(d, w2)
                    running[3 * _TILE + t] += _dot(d, w3)
            if group + 1 == len(channels) or group_bin[group + 1] != group_bin[group]:
                finished, running = binned[group_bin[group], start:stop], sums[4 * _TILE :]
                for t in range(stop - start):
                    finished[t] = running[t]
                    running[t] = 0
        for row in range(N_PROJECTIONS):
            series, running = projections[row, start:stop], sums[row * _TILE :]
            for t in range(stop - start):
                series[t] = running[t]
        for row in range(len(extra)):
            target, running = extra[row, start:stop], more[row * _TILE :]
            for t in range(stop - start):
                target[t] = running[t]


@kernel
def _project_normalised(data: np.ndarray, channels: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    n_samples = data.shape[1]
    first, second, third = sums[0], sums[1], sums[2]
    for group in range(0, len(channels), 2):
        upper, lower = _rows(data, channels[group], 0, n_samples), _rows(data, channels[group + 1], 0, n_samples)
        u0, u1, u2 = _eight(weights[group, 0]), _eight(weights[group, 1]), _eight(weights[group, 2])
        l0, l1, l2 = _eight(weights[group + 1, 0]), _eight(weights[group + 1, 1]), _eight(weights[group + 1, 2])
        for t in range(n_samples):
            u, v = _values(upper, t), _values(lower, t)
            first[t] += _dot(u, u0) + _dot(v, l0)
            second[t] += _dot(u, u1) + _dot(v, l1)
            third[t] += _dot(u, u2) + _dot(v, l2)


@inlined
def _rows(power: np.ndarray, c: np.ndarray, start: int, stop: int) -> tuple:
    return (
        power[c[0], start:stop], power[c[1], start:stop], power[c[2], start:stop], power[c[3], start:stop],
        power[c[4], start:stop], power[c[5], start:stop], power[c[6], start:stop], power[c[7], start:stop],
    )  # fmt: skip


@inlined
def _values(r: tuple, t: int) -> tuple:
    return r[0][t], r[1][t], r[2][t], r[3][t], r[4][t], r[5][t], r[6][t], r[7][t]


@inlined
def _eight(v: np.ndarray) -> tuple:
    return v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7]


@inlined
def _deviations(r: tuple, m: tuple, t: int) -> tuple:
    return (
        r[0][t] - m[0], r[1][t] - m[1], r[2][t] - m[2], r[3][t] - m[3],
        r[4][t] - m[4], r[5][t] - m[5], r[6][t] - m[6], r[7][t] - m[7],
    )  # fmt: skip


@inlined
def _dot(d: tuple, w: tuple) -> float:
    return d[0] * w[0] + d[1] * w[1] + d[2] * w[2] + d[3] * w[3] + d[4] * w[4] + d[5] * w[5] + d[6] * w[6] + d[7] * w[7]


def _packed(weights: np.ndarray, slots: np.ndarray, n_slots: int) -> np.ndarray:
    """Arrange weights as float32 (group, series, channel of the group), with zeros in the spare slots."""
    packed = np.zeros((len(weights), n_slots), np.float32)
    packed[:, slots] = weights
    return np.ascontiguousarray(packed.reshape(len(weights), -1, _GROUP).swapaxes(0, 1))


def project_normalised(data: np.ndarray, weights: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return three weighted sums (3, sample) over the `used` channels of data that are already normalised.

    `data` is C-contiguous float32 (channel, sample), and `weights` has the shape (3, channel).
    """
    channels, sums = np.flatnonzero(used), np.zeros((3, data.shape[1]))
    filled = np.resize(channels, -(-channels.size // (2 * _GROUP)) * 2 * _GROUP)
    if channels.size:
        packed = _packed(weights[:, channels], np.arange(channels.size), filled.size)
        _project_normalised(read_only(data), filled.reshape(-1, _GROUP), packed, sums)
    return sums


def project(
    power: np.ndarray, level: np.ndarray, weights: np.ndarray, channel_bin: np.ndarray, binned: np.ndarray
) -> np.ndarray:
    """Form weighted sums of `power − level` over the channels, in one pass.

    Parameters
    ----------
    power
        The raw power, as C-contiguous float32 (channel, sample).
    level
        Each channel's level.
    weights
        Five or more rows of one weight for each channel. The fifth row is summed within each frequency bin, and each
        other row over all the channels in use.
    channel_bin
        The frequency bin of each channel. A channel with a negative bin is not used.
    binned
        Receives the bins' sums, as float32 (bin, sample). Empty bins are left alone.

    Returns
    -------
    numpy.ndarray
        Float32 (series, sample), with one series for each row of `weights` but the fifth.
    """
    used = np.flatnonzero(channel_bin >= 0)
    n_series = len(weights) - 1
    weights = np.vstack([weights, np.zeros((-(n_series - N_PROJECTIONS) % _EXTRA_AT_ONCE, weights.shape[1]))])
    series = np.zeros((len(weights) - 1, power.shape[1]), np.float32)
    if not used.size:
        return series[:n_series]
    used = used[np.argsort(channel_bin[used], kind="stable")]
    bins, first, counts = np.unique(channel_bin[used], return_index=True, return_counts=True)
    groups = -(-counts // _GROUP)

    # A bin's last group is filled up with one of its own channels at zero weight.
    channels = np.repeat(used[first], groups * _GROUP)
    slots = np.arange(used.size) + np.repeat((np.cumsum(groups) - groups) * _GROUP - first, counts)
    channels[slots] = used
    packed = _packed(weights[:, used], slots, channels.size)
    grouped = channels.reshape(-1, _GROUP)

    group_bin = np.repeat(bins, groups).astype(np.int64)
    levels, (main, extra) = level[grouped].astype(np.float32), np.split(series, [N_PROJECTIONS])
    _project(read_only(power), levels, grouped, packed, group_bin, main, binned, extra)
    return series[:n_series]
