"""A fitszilla file as recordings."""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcsep.instruments.base import Instrument
from hpcsep.instruments.dishes import dish_named, obsid_at, repeated_channels
from hpcsep.instruments.fits_tables import faults_named, leading_keywords
from hpcsep.instruments.fitszilla.pointing import horn_angles_deg, scan_type
from hpcsep.instruments.fitszilla.subscan import Counts, Input, Subscan
from hpcsep.instruments.fitszilla.temperatures import calibration_of
from hpcsep.instruments.recording import Recording

_NAME = re.compile(r"\d{8}-\d{6}-.+_\d+_\d+\.fits\d*")


class Fitszilla(Instrument):
    """Total power and spectra from DISCOS. A file is one subscan, and the file's feed 0 is feed 1 here."""

    name = "fitszilla"

    def recognises(self, path: Path) -> bool:
        """Say whether the primary header has the keywords that mark a DISCOS subscan."""
        return any("SUBSCANID" in header and "SITELONGITUDE" in header for header in leading_keywords(path))

    def claims_name(self, name: str) -> bool:
        """Say whether the name has the date, time, scan and subscan that DISCOS gives its files."""
        return bool(_NAME.fullmatch(name))

    def read(self, path: Path) -> Recording | Mapping[str, Recording]:
        """Read a subscan. If its inputs differ in their number of channels, each number gives a recording."""
        with faults_named(path, self.name):
            subscan = Subscan(path)
            by_size: defaultdict[int, list[Input]] = defaultdict(list)
            for each in subscan.inputs:
                by_size[each.band.n_channels].append(each)
            if len(by_size) == 1:
                return _recording(subscan, subscan.inputs)
            return {f"{size} channels": _recording(subscan, inputs) for size, inputs in by_size.items()}


def _recording(subscan: Subscan, inputs: list[Input]) -> Recording:
    """Make a recording of inputs with one number of channels. Their bands become sidebands, in order of frequency."""
    notes, horns = list(subscan.notes), {each.feed: each.horn for each in inputs}
    feeds, bands = sorted(horns), sorted({each.band for each in inputs})
    stored = {(each.feed, each.band): each for each in reversed(inputs)}
    if len(stored) < len(inputs):
        notes.append("some inputs have the same feed, polarisation and band; the first of each is used")
    layout = [[stored.get((feed, band)) for band in bands] for feed in feeds]
    frequency_ghz = np.array([band.frequency_ghz for band in bands])
    width_ghz = np.array([abs(band.span_mhz) / band.n_channels / 1e3 for band in bands])
    usable = np.array([[_passed(each, bands[0].n_channels) for each in row] for row in layout])
    repeated = repeated_channels(frequency_ghz, width_ghz, usable)
    if repeated.any():
        notes.append("its sections overlap in frequency; where they do, only the widest is used")
    angles = {horn: horn_angles_deg(subscan, horn) for horn in set(horns.values())}
    ra_deg, dec_deg, az_deg, el_deg = np.stack([angles[horns[feed]] for feed in feeds], axis=1)
    dish = dish_named(subscan.word("ANTENNA"))
    return Recording(
        mjd=subscan.mjd,
        frequency_ghz=frequency_ghz,
        channel_ghz=width_ghz,
        power=Counts(subscan, layout, bands[0].n_channels),
        calibration=calibration_of(subscan, layout, notes),
        ra_deg=ra_deg,
        dec_deg=dec_deg,
        az_deg=az_deg,
        el_deg=el_deg,
        off_track=subscan.data.numbers("flag_track", 1) != 1,
        bad_channels=~usable | repeated,
        feeds=feeds,
        source=subscan.word("SOURCE"),
        scan_type=scan_type(subscan),
        obsid=obsid_at(subscan.mjd[subscan.mjd > 0][0]),
        telescope=dish.name,
        site=subscan.site,
        beam_arcmin=dish.beam_arcmin(frequency_ghz),
        notes=notes,
    )


def _passed(each: Input | None, n_channels: int) -> np.ndarray:
    """Mark the channels within the receiver's filter. A filter that misses the whole band is not believed."""
    if each is None:
        return np.zeros(n_channels, bool)
    ghz, (low, high) = each.band.frequency_ghz, each.passband_ghz
    within = (ghz > low) & (ghz < high)
    return within if within.any() else ~within
