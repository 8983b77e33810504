"""A unit's flags as shares of its data, and in words."""

from collections import defaultdict

import numpy as np

from hpcsep.model.flags import ROUTINE_CAUSES, ChannelFlag, SampleFlag, cause_name
from hpcsep.numerics.series import runs

_LISTED_RANGES = 4


def _ranges(mask: np.ndarray) -> str:
    spans = [f"{start}" if stop == start + 1 else f"{start}-{stop - 1}" for start, stop in runs(mask)]
    return ", ".join(spans[:_LISTED_RANGES]) + ", ..." * (len(spans) > _LISTED_RANGES)


def _first_cause(flags: np.ndarray) -> np.ndarray:
    """Keep each value's lowest bit, so that no loss is counted twice."""
    return flags & -flags.astype(np.int32)


def account(
    channel_flags: np.ndarray, sample_flags: np.ndarray, lost_sidebands: dict[int, str]
) -> tuple[dict[str, float], list[str]]:
    """Work out how much of a unit's data each kind of flag has cost.

    Parameters
    ----------
    channel_flags, sample_flags
        The unit's flags, as (sideband, channel) and (sideband, sample).
    lost_sidebands
        The cause for each sideband that is lost whole, by its index.

    Returns
    -------
    shares
        The lost share of channels × samples, by cause.
    notes
        A note on each loss of channels or samples that the job did not ask for.
    """
    shares: dict[str, float] = defaultdict(float)
    places: dict[str, list[int]] = {}
    for sideband, (channels, samples) in enumerate(zip(channel_flags, sample_flags, strict=True)):
        if sideband in lost_sidebands:
            shares[lost_sidebands[sideband]] += 1 / len(channel_flags)
            continue
        weight = 1 / len(channel_flags)
        for kind, flags, noun in ((ChannelFlag, channels, "channels"), (SampleFlag, samples, "samples")):
            causes = _first_cause(flags)
            for flag in map(kind, np.unique(causes[causes > 0]).tolist()):
                mask = causes == flag
                shares[cause_name(flag)] += weight * float(mask.mean())
                if cause_name(flag) not in ROUTINE_CAUSES:
                    words = str(flag.name).lower().replace("_", " ")
                    places.setdefault(f"{words}: {mask.sum()} {noun} masked ({_ranges(mask)})", []).append(sideband)
            weight *= float(np.mean(flags == 0))
    notes = [f"{text} in sideband{'s' * (len(at) > 1)} {', '.join(map(str, at))}" for text, at in places.items()]
    return dict(shares), notes
