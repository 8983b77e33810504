"""What each row of an SDFITS table is: its time, feed, band and phase. The spectra stay on disk."""

from contextlib import suppress
from typing import Any

import numpy as np

from hpcsep.instruments.dishes import GREEN_BANK, dish_named
from hpcsep.instruments.fits_tables import Table
from hpcsep.instruments.sdfits.pointing import row_angles_deg
from hpcsep.model.constants import SECONDS_PER_DAY
from hpcsep.model.observation import POLARISATION_STEP, Site

_GREEN_BANK_SITE = Site(-79.83983, 38.43312, 824.6)
_STOKES_I = 1
_POLARISATIONS = {_STOKES_I: 0, -2: 0, -1: 1, -5: 0, -6: 1}  # by Stokes code: I; LL and RR; XX and YY
_CALIBRATED_UNITS = ("ta", "ta*", "tmb", "tr*", "jy", "jy/beam")
_CREDIBLE_VANE_K = (220.0, 330.0)
_ZERO_CELSIUS_K = 273.15
_MJD_0 = np.datetime64("1858-11-17", "us")


class Rows:
    """The metadata of an SDFITS table, as arrays with one value for each row.

    `used` marks the rows that can be reduced. Faults are raised as ValueErrors, which `faults_named` turns into
    messages.
    """

    def __init__(self, table: Table, primary: Any) -> None:
        self.table = table
        self.notes: list[str] = []
        self.n_channels = self._count_channels()
        # The intensity-mapping software analysis_IM signs its files, and drops all that says where they are from.
        is_stripped = "DB-HIST" in primary and "SITELONG" not in table and "SITELONG" not in table.header
        telescope = table.words("TELESCOP", str(primary.get("TELESCOP", "")))[0]
        self.dish = GREEN_BANK if is_stripped else dish_named(telescope)
        self.site = self._site(primary)
        if is_stripped:
            self.notes.append("it names no site: as analysis_IM wrote it, it is taken for Green Bank's, in az and el")
        self.scan, self.source = table.numbers("SCAN", 1).astype(int), table.words("OBJECT", "")
        self.mode = table.words("OBSMODE", "")
        self.start_seconds = self._start_seconds()
        self.seconds = self._durations()
        self.mjd = (self.start_seconds + self.seconds / 2) / SECONDS_PER_DAY
        self.angles_deg = row_angles_deg(table, self.mjd, self.site, "AZ" * is_stripped, self.notes)
        self.window = table.numbers("IFNUM", 0).astype(int)
        self.step_hz = table.numbers("CDELT1")
        self.first_hz = table.numbers("CRVAL1") + (1 - table.numbers("CRPIX1")) * self.step_hz
        self.diode_on, self.is_signal = table.words("CAL", "F") == "T", table.words("SIG", "T") != "F"
        load = np.char.upper(table.words("CALPOSITION", ""))
        self.is_vane = (load == "VANE") | ((np.char.upper(self.source) == "VANE") & (load != "OBSERVING"))
        self.feed, self.used = self._feeds()
        self._leave_out(~np.isfinite(self.mjd), "have no readable DATE-OBS")
        self._leave_out(~((self.first_hz > 0) & (np.abs(self.step_hz) > 0)), "have no frequency")
        self._leave_out(np.char.startswith(load, "COLD") | (load == "WARM"), "look at a load other than the vane")

    def _leave_out(self, rows: np.ndarray, why: str) -> None:
        if count := np.count_nonzero(rows & self.used):
            self.notes.append(f"{count} rows are left out: they {why}")
            self.used &= ~rows

    def _count_channels(self) -> int:
        table = self.table
        shape = table.shape("DATA")
        if sum(size > 1 for size in shape) > 1:
            raise ValueError(f"each row holds {shape} values, and hpcsep reads only one spectrum a row")
        if other := [axis for axis in set(table.words("CTYPE1", "FREQ").tolist()) if not axis.startswith("FREQ")]:
            raise ValueError(f"its spectral axis is {other[0]!r}, not frequency")
        if other := [
            axis for axis in set(table.words("CTYPE1", "FREQ").tolist()) if axis[4:] not in ("", "-OBS", "-TOP")
        ]:
            self.notes.append(f"its frequencies are of type {other[0]}, and are taken as those at the telescope")
        for unit in {table.unit("DATA"), *table.words("TUNIT7", "").tolist()}:
            if unit.lower() in _CALIBRATED_UNITS:
                raise ValueError(f"it holds calibrated spectra in {unit}, and hpcsep needs the raw total power")
        return int(np.prod(shape))

    def _site(self, primary: Any) -> Site:
        place = [self.table.numbers(name, primary.get(name, np.nan))[0] for name in ("SITELONG", "SITELAT", "SITEELEV")]
        if np.isfinite(place[:2]).all():
            return Site(*np.nan_to_num(place).tolist())
        if self.dish == GREEN_BANK:
            return _GREEN_BANK_SITE
        raise ValueError("it does not say where the telescope stands (SITELONG and SITELAT)")

    def _start_seconds(self) -> np.ndarray:
        """Return the start of each row in seconds since MJD 0, or NaN where the date cannot be read."""
        dates, index = np.unique(self.table.words("DATE-OBS"), return_inverse=True)
        times = np.full(dates.size, np.datetime64("NaT"), "datetime64[us]")
        for number, date in enumerate(dates.tolist()):
            with suppress(ValueError):
                times[number] = np.datetime64(date.rstrip("Z"))
        seconds = ((times - _MJD_0) / np.timedelta64(1, "s"))[index]
        if not any("T" in date for date in dates.tolist()):
            seconds += self.table.numbers("TIME", np.nan)
        return np.asarray(seconds)

    def _durations(self) -> np.ndarray:
        """How long each row's integration lasted, with all its phases.

        DURATION covers only the row's own phase, so the spacing of a scan's integrations is taken where there is one.
        """
        seconds = np.nan_to_num(self.table.numbers("DURATION", 0.0))
        for scan in np.unique(self.scan):
            rows = self.scan == scan
            starts = np.unique(self.start_seconds[rows & np.isfinite(self.start_seconds)])
            if starts.size > 1:
                spacing, own = float(np.median(np.diff(starts))), seconds[rows].max()
                phases = max(round(spacing / own), 1) if own > 0 else 0
                if phases <= 4:
                    seconds[rows] = phases * own or spacing
        return seconds

    def _feeds(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's feed number, and whether it holds total intensity."""
        table = self.table
        if "FDNUM" in table:
            horn = table.numbers("FDNUM").astype(int) + 1
        else:
            horn = table.numbers("BEAM" if "BEAM" in table else "FEED", 1).astype(int)
        if horn.min() < 1 or horn.max() >= POLARISATION_STEP:
            raise ValueError(f"its feeds, counted from 1, run from {horn.min()} to {horn.max()}")
        codes = table.numbers("CRVAL4", 0).astype(int)
        polarisation = np.where(codes == 0, table.numbers("PLNUM", 0).astype(int), -1)
        for code, number in _POLARISATIONS.items():
            polarisation[codes == code] = number
        used = (polarisation == 0) | (polarisation == 1)
        for scan in np.unique(self.scan[used & (codes < 0)]):
            used &= (self.scan != scan) | (codes != _STOKES_I)  # I is only the sum of the other two.
        if not used.any():
            self.notes.append("it holds only cross-products or Stokes Q, U and V, and no total intensity")
        return horn + POLARISATION_STEP * polarisation, used

    def vane_k(self) -> np.ndarray:
        """Return the vane's temperature for each row.

        It is TWARM, in kelvins or Celsius, where that is credible, and else the air's temperature. It is 0 if neither
        is.
        """
        warm, air = self.table.numbers("TWARM", np.nan), self.table.numbers("TAMBIENT", np.nan)
        readings = [warm, warm + _ZERO_CELSIUS_K, air]
        return np.select([(k > _CREDIBLE_VANE_K[0]) & (k < _CREDIBLE_VANE_K[1]) for k in readings], readings, 0.0)

    def spurs(self, row: int) -> np.ndarray:
        """Mark the channels of a row in which the VEGAS spectrometer's converters leave a spur."""
        names = "VSPRVAL", "VSPDELT", "VSPRPIX"
        marked = np.zeros(self.n_channels, bool)
        if all(name in self.table for name in names):
            value, step, pixel = (self.table.cells(name, [row])[0, 0] for name in names)
            channels = np.round((np.arange(33) - value) * step + pixel - 1)
            marked[channels[(channels >= 0) & (channels < self.n_channels) & (step != 0)].astype(int)] = True
        return marked
