"""The tables of one fitszilla file, which is one subscan."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcsep.instruments.fits_tables import Table, read_tables
from hpcsep.model.observation import Site, feed_number

DIODE_SIGNALS = ("REFCAL", "SIGCAL", "REFSIG")
_POLARISATIONS = {"L": 0, "H": 0, "X": 0, "R": 1, "V": 1, "Y": 1}


class Band(NamedTuple):
    """The range of frequency that one input covers, in equal channels."""

    start_mhz: float  # the outer edge of the first channel
    span_mhz: float  # negative if the frequency falls with the channel
    n_channels: int

    @property
    def frequency_ghz(self) -> np.ndarray:
        """The centre of each channel."""
        return (self.start_mhz + (np.arange(self.n_channels) + 0.5) * self.span_mhz / self.n_channels) / 1e3


@dataclass(frozen=True)
class Input:
    """One polarisation of one horn in one band: a row of RF INPUTS, and where its power is stored."""

    row: int
    horn: int  # from 0, as in the file
    polarisation: int
    section: int
    place: int  # among the inputs of its section
    band: Band
    passband_ghz: tuple[float, float]  # what the receiver's filter lets through
    column: str
    first_element: int
    attenuation_db: float
    diode_k: float

    @property
    def feed(self) -> int:
        """The number that hpcsep gives this polarisation of this horn."""
        return feed_number(self.horn + 1, self.polarisation)

    @property
    def setting(self) -> tuple[int, Band, float]:
        """The feed, band and attenuation. The counts of two subscans can be compared where these are the same."""
        return self.feed, self.band, self.attenuation_db


def _without_jitter(mjd: np.ndarray) -> np.ndarray:
    """Mend the times of spectra that arrived late. If the next one is on time, there was no gap in the data."""
    steps = np.diff(mjd)
    if steps.size > 2:
        usual = np.median(steps)
        late = np.flatnonzero((steps[:-1] > 1.25 * usual) & (np.abs(steps[:-1] + steps[1:] - 2 * usual) < usual / 2))
        mjd[late + 1] = (mjd[late] + mjd[late + 2]) / 2
    return mjd


class Subscan:
    """The tables of one fitszilla file. Faults are raised as ValueErrors, which `faults_named` turns into messages."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.header, tables = read_tables(path)
        self.tables = {table.name: table for table in tables}
        self.notes: list[str] = []
        self.data = self.table("DATA TABLE")
        self.mjd = _without_jitter(self.data.numbers("time"))
        if not np.any(self.mjd > 0):
            raise ValueError("its DATA TABLE has no samples with a time")
        self.inputs = self._inputs()

    def table(self, name: str) -> Table:
        """Return the table of this upper-case name, which must exist."""
        if name not in self.tables:
            raise ValueError(f"it has no {name}")
        return self.tables[name]

    def word(self, keyword: str) -> str:
        """Return a keyword of the primary header as text, which is empty if it is absent."""
        return str(self.header.get(keyword, "")).strip()

    @property
    def site(self) -> Site:
        """Where the primary header says that the telescope stands."""
        longitude, latitude = (float(np.degrees(self.header[name])) for name in ("SiteLongitude", "SiteLatitude"))
        return Site(longitude, latitude, float(self.header.get("SiteHeight", 0.0)))

    @property
    def diode_on(self) -> np.ndarray:
        """True for the samples with the noise diode on."""
        flagged = self.data.numbers("flag_cal", 0) > 0.5
        return flagged if flagged.any() else np.full(flagged.size, self.word("SIGNAL").upper() in DIODE_SIGNALS)

    def counts(self, each: Input, samples: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Read the raw power of one input at these `samples`, as float32 (channel, sample)."""
        cells = self.data.cells(each.column, samples, np.float32)
        return cells[:, each.first_element : each.first_element + each.band.n_channels].T

    def _inputs(self) -> list[Input]:
        inputs, sections = self.table("RF INPUTS"), self.table("SECTION TABLE")
        section_row = {int(number): row for row, number in enumerate(sections.numbers("id"))}
        section_of, horns = inputs.numbers("section").astype(int).tolist(), inputs.numbers("feed").astype(int)
        if len(self.table("FEED TABLE")) == 1:
            horns[:] = 0  # Early files of single-feed receivers number the polarisations here.
        chains, names = inputs.numbers("ifChain"), inputs.words("polarization")
        diode_k = inputs.numbers("calibrationMark" if "calibrationMark" in inputs else "calibratonMark", 0.0)
        low_mhz, span_mhz, attenuation_db = (inputs.numbers(n) for n in ("frequency", "bandWidth", "attenuation"))
        found, absent = [], set()
        for row, section in enumerate(section_of):
            if section not in section_row:
                raise ValueError(f"RF INPUTS names section {section}, which its SECTION TABLE lacks")
            band = self._band(row, section_row[section])
            place = sum(other == section and chains[n] < chains[row] for n, other in enumerate(section_of))
            column, first = self._storage(section, place, section_of.count(section), row, band.n_channels)
            if column not in self.data:
                absent.add(section)
                continue
            low, high = sorted((low_mhz[row] / 1e3, (low_mhz[row] + span_mhz[row]) / 1e3))
            polarisation = _POLARISATIONS.get(names[row][:1].upper(), int(chains[row]) % 2)
            stored = band, (low, high), column, first, attenuation_db[row], diode_k[row]
            found.append(Input(row, int(horns[row]), polarisation, section, place, *stored))
        if not found:
            raise ValueError("its DATA TABLE has no column of power (Ch0, Ch1... or SPECTRUM)")
        if absent:
            self.notes.append(f"the DATA TABLE has no column for sections {', '.join(map(str, sorted(absent)))}")
        return found

    def _band(self, row: int, section_row: int) -> Band:
        inputs, sections = self.table("RF INPUTS"), self.table("SECTION TABLE")
        n_channels = int(sections.numbers("bins")[section_row])
        start, span = inputs.numbers("frequency")[row], inputs.numbers("bandWidth")[row]
        if n_channels > 1 and "bandWidth" in sections and "frequency" in sections:
            start = inputs.numbers("localOscillator")[row] + sections.numbers("frequency")[section_row]
            span = sections.numbers("bandWidth")[section_row]
        elif n_channels > 1 and "bandWidthRoach2" in inputs:
            start, span = inputs.numbers("localOscillator")[row], inputs.numbers("bandWidthRoach2")[row]
        if not (n_channels > 0 and start > 0 and start + span > 0 and span):
            raise ValueError(f"input {row} has {n_channels} channels over {span:g} MHz from {start:g} MHz")
        return Band(float(start), float(span), n_channels)

    def _storage(self, section: int, place: int, n_places: int, row: int, n_channels: int) -> tuple[str, int]:
        """Return the column that holds an input, and its first element there. Q and U follow the total powers."""
        column = f"Ch{section}"
        if column not in self.data and "SPECTRUM" in self.data:
            column, place, n_places = "SPECTRUM", row, len(self.table("RF INPUTS"))
        if column in self.data:
            size = int(np.prod(self.data.shape(column)))
            if size != n_places * n_channels and (n_places, size) != (2, 4 * n_channels):
                raise ValueError(f"its column {column} has {size} values for {n_places} × {n_channels} channels")
        return column, place * n_channels


class Counts:
    """A subscan's power, indexed like an array (feed, sideband, channel, sample) but read one feed at a time.

    `layout` gives the input of each (feed, sideband). Where it has None, the power is NaN.
    """

    def __init__(self, subscan: Subscan, layout: list[list[Input | None]], n_channels: int) -> None:
        self._subscan, self._layout = subscan, layout
        self.shape = len(layout), len(layout[0]), n_channels, subscan.mjd.size

    def __getitem__(self, index: tuple[int, slice, slice, slice]) -> np.ndarray:
        feed, sidebands, channels, samples = index
        power = np.full((*self.shape[1:3], self._subscan.mjd[samples].size), np.nan, np.float32)
        for sideband, each in enumerate(self._layout[feed]):
            if each:
                power[sideband] = self._subscan.counts(each, samples)
        return power[sidebands, channels]
