"""The bands that suit a set of observations, where the job does not state them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from hpcsep.calibration.bands import FEWEST_FREE_CHANNELS
from hpcsep.errors import JobError
from hpcsep.model.constants import LIGHT_KMS
from hpcsep.model.observation import Observation
from hpcsep.model.spectral_axis import SpectralAxis

if TYPE_CHECKING:
    from hpcsep.job import Job

_MOST_CONTINUUM_BANDS = 64
_MOST_SPECTRAL_BANDS = 256
_MOST_DOPPLER_KMS = 51.0  # the Earth's orbit and spin, and the Sun's motion


def following_bands(observations: Sequence[Observation], job: Job) -> dict[str, float]:
    """Return values for the keys of [bands] that cover the observations' frequencies.

    Continuum gets bands as wide as a sideband, and at most 64. A cube gets the narrowest planes that keep it to 256.
    """
    sidebands = {(low, high, each.n_channels) for each in observations for low, high in each.sideband_ghz}
    narrowest_ghz = min(high - low for low, high, _ in sidebands)
    low_ghz, high_ghz = min(each[0] for each in sidebands), max(each[1] for each in sidebands)
    if job.goal.is_spectral:
        channel_ghz = max((high - low) / n_channels for low, high, n_channels in sidebands)
        n_channels = round((high_ghz - low_ghz) / channel_ghz)
        width_ghz = channel_ghz * math.ceil(n_channels / _MOST_SPECTRAL_BANDS)
        stop_ghz = low_ghz + width_ghz * math.ceil((high_ghz - low_ghz) / width_ghz - 0.01)
        return bands_between(
            low_ghz, high_ghz if "width_ghz" in job.bands.model_fields_set else stop_ghz, width_ghz, job
        )
    # Rounded outwards, so that Doppler tracking seldom moves the bands when a file is added.
    digits = 2 - math.floor(math.log10(narrowest_ghz))
    low_ghz = round(math.floor(low_ghz * 10**digits + 1e-3) / 10**digits, digits)
    high_ghz = round(math.ceil(high_ghz * 10**digits - 1e-3) / 10**digits, digits)
    count = min(max(round((high_ghz - low_ghz) / narrowest_ghz), 1), _MOST_CONTINUUM_BANDS)
    bands = bands_between(low_ghz, high_ghz, (high_ghz - low_ghz) / count, job)
    span_ghz, stated = bands["stop_ghz"] - bands["start_ghz"], job.bands.model_fields_set
    if "width_ghz" not in stated:
        bands["width_ghz"] = span_ghz / max(round(span_ghz / bands["width_ghz"]), 1)
    elif "stop_ghz" not in stated:
        bands["stop_ghz"] = bands["start_ghz"] + bands["width_ghz"] * math.ceil(span_ghz / bands["width_ghz"] - 1e-3)
    return bands


def bands_between(start_ghz: float, stop_ghz: float, width_ghz: float, job: Job) -> dict[str, float]:
    """Return these values as the keys of [bands], except where the job states its own."""
    stated = job.bands.model_dump(include=job.bands.model_fields_set - {"frame"})
    return {"start_ghz": start_ghz, "stop_ghz": stop_ghz, "width_ghz": width_ghz} | stated


def following_lines(observations: Sequence[Observation], job: Job) -> dict[str, float]:
    """Return a value for `lines.channel_kms` that makes the planes no wider than the finest channels.

    Raises `JobError` if no line lies in the data, or too few channels are left beside the lines.
    """
    sidebands = {(low, high, each.n_channels) for each in observations for low, high in each.sideband_ghz}
    slack, seen = _MOST_DOPPLER_KMS / LIGHT_KMS, []
    for rest_ghz, (first, last) in zip(job.lines.rest_ghz, SpectralAxis.of(job.bands).windows_ghz, strict=True):
        for low, high, n_channels in sidebands:
            if first * (1 - slack) < high and last * (1 + slack) > low:
                channel_ghz = (high - low) / n_channels
                n_free = (max(first - low, 0) + max(high - last, 0)) / channel_ghz
                seen.append((channel_ghz / rest_ghz * LIGHT_KMS, n_free))
    if sidebands and not seen:
        ranges = ", ".join(sorted({f"{low:.5g}–{high:.5g}" for low, high, _ in sidebands})[:8])
        raise JobError(
            f"No line of lines.rest_ghz in {job.path} lies in the data ({ranges} GHz) at lines.velocity_kms. "
            "Give rest frequencies in GHz."
        )
    if seen and max(n_free for _, n_free in seen) < FEWEST_FREE_CHANNELS:
        raise JobError(
            f"lines.velocity_kms in {job.path} leaves under {FEWEST_FREE_CHANNELS} channels beside the lines, so the "
            "continuum cannot be told from them. Narrow it, or use data with more channels."
        )
    if not seen:
        return {}
    # Rounded, so that Doppler tracking does not change the planes when a file is added.
    n_planes = math.ceil(job.lines.span_kms / float(f"{min(kms for kms, _ in seen):.3g}"))
    return {"channel_kms": job.lines.span_kms / n_planes}
