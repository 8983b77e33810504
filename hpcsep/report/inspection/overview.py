"""What a raw file's metadata say, and the Tsys of data that are too short to reduce."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from hpcsep.errors import DataError
from hpcsep.instruments import instrument_named
from hpcsep.job import Job
from hpcsep.model.formatting import counted, duration, ranges, size, utc_text
from hpcsep.model.observation import POLARISATION_STEP, Observation, ScanSpan
from hpcsep.numerics.buffers import Buffers
from hpcsep.numerics.series import runs
from hpcsep.reduction.feed import FeedData
from hpcsep.report.inspection.lines import by_sideband, table

_MOST_GLANCED_SAMPLES = 256
_CALIBRATIONS = {"": "none", "table": "the temperatures that the telescope recorded", "diode": "noise diode"}


def heading(path: Path, first: Observation) -> list[str]:
    """The lines that hold for the whole raw file at `path`, given its `first` observation."""
    with instrument_named(first.instrument).open(path) as file:
        storage = f", {file.storage}" * bool(file.storage)
    lines = [f"{path}: Level 1 in the {first.instrument} format, {size(path.stat().st_size)}{storage}"]
    if site := first.site:
        place = f"longitude {site.longitude_deg:.4f}°, latitude {site.latitude_deg:.4f}°, {site.height_m:.0f} m"
        lines.append(f"{first.telescope or first.instrument} at {place}")
    return lines


def description(observation: Observation) -> list[str]:
    """The lines on an observation's source, times and set-up."""
    n_samples, rate_hz = observation.n_samples, observation.sample_rate_hz
    length = duration(n_samples / rate_hz)
    timing = f" for {length}: {n_samples} samples at {rate_hz:.4g} Hz" if n_samples > 1 else ": one sample"
    sidebands = ", ".join(f"{low:.5g} to {high:.5g}" for low, high in observation.sideband_ghz)
    channels = counted(observation.n_channels, "channel").replace(",", "")
    beam = f"; beam {observation.beam_arcmin:.3g}′" * bool(observation.beam_arcmin)
    return [
        f"Obsid {observation.obsid}, source {observation.source or 'not stated'}"
        + ", an engineering run" * observation.engineering,
        f"From {utc_text(observation.mjd_start)} UTC{timing}",
        _feeds(observation.feeds),
        f"{counted(observation.n_sidebands, 'sideband')} of {channels}: {sidebands} GHz{beam}",
        f"Calibration: {_CALIBRATIONS.get(observation.calibration, observation.calibration)}",
    ]


def _feeds(feeds: list[int]) -> str:
    line = f"Feeds {ranges(feeds) or 'none'}"
    if max(feeds, default=0) < POLARISATION_STEP:
        return line + ", in one polarisation" * bool(feeds)
    n_horns = len({feed % POLARISATION_STEP for feed in feeds})
    return f"{line}: {counted(n_horns, 'horn')}, with {POLARISATION_STEP} added for the second polarisation"


def vane_table(observation: Observation) -> list[str]:
    """The lines of a table of the vane events, or none if there are no events."""
    rows = [
        [number, f"{event.start}-{event.stop}", f"{event.hot_k:.1f}" if event.hot_k else "-", event.thermometer or "-"]
        for number, event in enumerate(observation.vanes)
    ]
    return table(["Vane event", "samples", "K", "thermometer"], rows)


def glance(path: Path, observation: Observation, feeds: list[int], job: Job, tsys_heading: str) -> list[str]:
    """Each feed's pointing and Tsys in the first samples of the sky, with no search for faults."""
    on_sky = np.ones(observation.n_samples, bool)
    for event in observation.vanes:
        on_sky[event.start : event.stop] = False
    rows = []
    for start, stop in runs(on_sky)[:1]:
        samples = slice(start, min(stop, start + _MOST_GLANCED_SAMPLES))
        with instrument_named(observation.instrument).open(path) as file:
            for number in feeds:
                with suppress(DataError):
                    feed = file.feed(observation, number, job, Buffers())
                    pointing = feed.pointing_deg(slice(start, start + 1))
                    angles = [f"{pointing[name][0]:.3f}" for name in ("ra", "dec", "az", "el")]
                    tsys = [by_sideband(_tsys_k(feed, samples), "5.1f")] if tsys_heading else []
                    rows.append([number, *angles, *tsys])
    return table(["Feed", "RA", "Dec", "az", "el", *filter(None, [tsys_heading])], rows)


def _tsys_k(feed: FeedData, samples: slice) -> list[float]:
    """Each sideband's median over its channels; 0 where there is none."""
    mjd = feed.mjd[samples]
    span, medians = ScanSpan(0, samples.start, samples.stop, mjd[0], mjd[-1], "other"), []
    for sideband, power in enumerate(feed.sidebands(samples)):
        level = np.ma.median(np.ma.masked_array(power, ~(power > 0)), axis=1).astype(float).filled(np.nan)
        level[feed.channel_flags[sideband] != 0] = np.nan
        found = feed.calibrator.system_temperature(sideband, span, level) if np.isfinite(level).any() else None
        kelvin = found.kelvin[np.isfinite(level)] if found else level[:0]
        # A live channel that does not respond to the vane or diode is among the hottest, and counts as such.
        kelvin = np.where(kelvin > 0, kelvin, kelvin.max(initial=0))
        medians.append(float(np.median(kelvin)) if kelvin.size else 0.0)
    return medians
