"""The largest raw files that any reader takes. Whatever is within these limits can be reduced and mapped."""

from pathlib import Path

from hpcsep.errors import DataError

MAX_FEEDS, MAX_SIDEBANDS, MAX_CHANNELS, MAX_SAMPLES = 64, 16, 1 << 20, 5_000_000
MAX_UNIT_BYTES = 1 << 33


def check_shape(path: Path, shape: tuple[int, ...], most_channels: int = MAX_CHANNELS) -> None:
    """Refuse power of the `shape` (feed, sideband, channel, sample) before anything is allocated for it."""
    limits = {"feeds": MAX_FEEDS, "sidebands": MAX_SIDEBANDS, "channels": most_channels, "samples": MAX_SAMPLES}
    for (name, limit), length in zip(limits.items(), shape, strict=True):
        if not 0 < length <= limit:
            raise DataError(f"{path} has {length} {name}, and the limits are 1 to {limit}. Split or average it.")
