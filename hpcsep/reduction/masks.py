"""A job's channel masks, laid on one feed of one observation."""

from collections.abc import Sequence

import numpy as np

from hpcsep.job.masks import ChannelMask
from hpcsep.model.flags import ChannelFlag
from hpcsep.model.observation import POLARISATION_STEP


def mask_flags(masks: Sequence[ChannelMask], obsid: int, feed: int, frequency_ghz: np.ndarray) -> np.ndarray:
    """Return uint16 flags (sideband, channel) with `ChannelFlag.JOB_MASK` wherever one of `masks` applies."""
    flags = np.zeros(frequency_ghz.shape, np.uint16)
    for mask in masks:
        if mask.covers(obsid) and (not mask.feeds or {feed, feed % POLARISATION_STEP} & set(mask.feeds)):
            for sideband, ghz in enumerate(frequency_ghz):
                if not mask.sidebands or sideband in mask.sidebands:
                    flags[sideband, _masked(mask, ghz)] = ChannelFlag.JOB_MASK
    return flags


def _masked(mask: ChannelMask, ghz: np.ndarray) -> np.ndarray:
    if mask.channels:
        # In a copy with fewer channels, each one that holds any part of a masked channel is masked.
        (first, last), length, index = mask.channels, mask.of_channels or ghz.size, np.arange(ghz.size)
        return ((index + 1) * length > first * ghz.size) & (index * length < (last + 1) * ghz.size)
    step_ghz = (ghz[-1] - ghz[0]) / max(ghz.size - 1, 1)
    if mask.range_ghz:
        reach_ghz = 0.499 * abs(step_ghz)  # A range narrower than a channel still masks the one that it lies in.
        return (ghz + reach_ghz >= mask.range_ghz[0]) & (ghz - reach_ghz <= mask.range_ghz[1])
    assert mask.keep_ghz
    nudged_ghz = ghz + 1e-3 * step_ghz  # A channel on an edge goes the way that its sideband runs, as in the bands.
    return (nudged_ghz < mask.keep_ghz[0]) | (nudged_ghz > mask.keep_ghz[1])
