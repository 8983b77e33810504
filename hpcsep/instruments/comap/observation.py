"""What a Level-1 file holds, from its metadata."""

import re
from dataclasses import replace

import numpy as np

from hpcsep.calibration import timeline
from hpcsep.calibration.bands import channel_widths_ghz, sideband_edges_ghz
from hpcsep.instruments.comap import telescope, thermometers
from hpcsep.instruments.comap.features import find_scans, find_vanes, merged_features
from hpcsep.instruments.comap.level1 import Level1File
from hpcsep.instruments.limits import MAX_UNIT_BYTES
from hpcsep.model.observation import Observation, ScanSpan, VaneEvent
from hpcsep.numerics.astrometry import PLANETS
from hpcsep.numerics.calibrators import calibrator_name

_MOST_VANE_EVENTS = 6


def _vane_events(file: Level1File, mjd: np.ndarray, spans: list[tuple[int, int]]) -> list[VaneEvent]:
    readings = {name: file.housekeeping(f"antenna0/vane/{name}") for name in ("Tvane", "Tshroud")}
    readings[thermometers.AIR] = file.housekeeping(f"array/weather/{thermometers.AIR}")
    readings["ambientLoadTemp"] = file.housekeeping("antenna0/env/ambientLoadTemp")
    if not readings["ambientLoadTemp"][0].size:
        readings["ambientLoadTemp"] = file.housekeeping("antenna0/env/ambientLoadTemp", clock="antenna0/vane")
    if len(spans) > _MOST_VANE_EVENTS:
        spans = spans[: _MOST_VANE_EVENTS // 2] + spans[-_MOST_VANE_EVENTS // 2 :]
    events = [VaneEvent(a, b, *thermometers.vane_temperature(readings, mjd[a], mjd[b - 1])) for a, b in spans]
    usual = thermometers.usual_thermometer(mjd[0])
    for name in {event.thermometer for event in events} - {usual, ""}:
        file.notes.append(f"the thermometer {usual} is absent or absurd, so the vane's temperature comes from {name}")
    if len(events) == 1:
        file.notes.append("it has only one vane event, which calibrates every scan")
    return events


def _is_engineering(file: Level1File, features: np.ndarray, source: str, scans: list[ScanSpan]) -> bool:
    """Say whether this is an engineering run. Ordinary rasters of calibrators can carry that bit too."""
    stated = file.attribute("features")
    is_stated = stated.isdecimal() and int(stated) & telescope.ENGINEERING_BIT
    if not (is_stated or np.mean((features & telescope.ENGINEERING_BIT) > 0) > 0.5):
        return False
    is_calibrator = calibrator_name(source) or source.lower() in PLANETS
    if is_calibrator and any(scan.scan_type == "raster" for scan in scans):
        file.notes.append("it has the engineering bit, and is taken since calibrators' rasters often do")
        return False
    return True


def observation_of(file: Level1File) -> Observation:
    """Describe an open Level-1 file, with its scans and vane events, without reading its power.

    Raises `DataError` if its times are unusable, or it has too few samples or too large a scan.
    """
    mjd, n_mended = timeline.mend_times(file.mjd())
    rate_hz = timeline.sample_rate_hz(mjd)
    if file.n_samples < timeline.MIN_SCAN_SAMPLES:
        raise file.fault(f"has only {file.n_samples} samples", "Leave it out.")
    if not 0.01 < rate_hz < 1e4:
        raise file.fault("has a spectrometer/MJD that does not advance as MJD does, as if it had been through float32")
    if n_mended:
        file.notes.append(f"{n_mended} absurd times in spectrometer/MJD were interpolated")
    sideband_ghz = sideband_edges_ghz(
        file.frequency_ghz, channel_widths_ghz(file.frequency_ghz, telescope.SIDEBAND_GHZ)
    )
    features = merged_features(mjd, file.features(), file.housekeeping("array/frame/features"))
    vanes = find_vanes(features, rate_hz)
    scans = find_scans(mjd, rate_hz, features, file.housekeeping("antenna0/deTracker/lissajous_status"), vanes)
    longest = max((scan.n_samples for scan in scans), default=0)
    if (n_bytes := 4 * file.n_sidebands * file.n_channels * longest) > MAX_UNIT_BYTES:
        raise file.fault(f"has a scan of {n_bytes} bytes a feed, and the limit is {MAX_UNIT_BYTES}", "Average it.")
    if re.search(r"sky.?(nod|dip)", file.attribute("comment"), re.IGNORECASE):
        scans = [replace(scan, scan_type="sky-dip") for scan in scans]
    events = _vane_events(file, mjd, vanes)
    source = file.attribute("source").partition(",")[0].strip()
    engineering = _is_engineering(file, features, source, scans)
    angles_deg = file.pointing_deg(min(file.rows), timeline.typical_samples(scans)) if file.rows else {}
    return Observation(
        obsid=file.obsid(),
        source=source,
        engineering=engineering,
        feeds=sorted(file.rows),
        n_sidebands=file.n_sidebands,
        n_channels=file.n_channels,
        n_samples=file.n_samples,
        sample_rate_hz=rate_hz,
        mjd_start=float(mjd[0]),
        chunk_samples=file.power.chunks[3] if file.power.chunks else 0,
        scans=scans,
        vanes=events,
        notes=sorted(set(file.notes)),
        instrument=telescope.INSTRUMENT,
        telescope=telescope.NAME,
        site=telescope.SITE,
        speed_deg_per_s=timeline.scan_speed_deg_per_s(angles_deg, rate_hz),
        sideband_ghz=sideband_ghz,
        beam_arcmin=telescope.BEAM_FWHM_ARCMIN,
        calibration="vane" if any(event.hot_k for event in events) else "",
    )
