"""One set-up's rows, laid out by feed, sideband and time."""

import numpy as np

from hpcsep.instruments.dishes import obsid_at, repeated_channels
from hpcsep.instruments.fits_tables import Table
from hpcsep.instruments.recording import Diode, KnownTsys, Recording, Vane
from hpcsep.instruments.sdfits.rows import Rows
from hpcsep.instruments.sdfits.setups import MOST_DRIFT_CHANNELS, Setup
from hpcsep.model.constants import SECONDS_PER_DAY

_PLACEHOLDER_K = 1.0  # what TCAL and TSYS hold when they are not known
_ROWS_AT_ONCE = 256
_MISSING = -1


class Spectra:
    """A table's power, indexed like an array (feed, sideband, channel, sample) but read on demand.

    `row_at` (feed, sideband, sample) gives the table's row for each spectrum, or -1 where there is none.
    """

    def __init__(self, table: Table, row_at: np.ndarray, n_channels: int) -> None:
        self._table, self._row_at = table, row_at
        self.shape = *row_at.shape[:2], n_channels, row_at.shape[2]

    def __getitem__(self, index: tuple[int, slice, slice, slice]) -> np.ndarray:
        feed, sidebands, channels, samples = index
        row_at = self._row_at[feed, sidebands, samples]
        power = np.full((len(row_at), self.shape[2], row_at.shape[1]), np.nan, np.float32)
        for sideband, rows in enumerate(row_at):
            present = np.flatnonzero(rows != _MISSING)
            for start in range(0, present.size, _ROWS_AT_ONCE):
                block = present[start : start + _ROWS_AT_ONCE]
                power[sideband][:, block] = self._table.cells("DATA", rows[block], np.float32).T
        return power[:, channels]


class _Layout:
    """Which row holds each (phase, feed, sideband, sample). Phase 1 has the diode on."""

    def __init__(self, rows: Rows, setup: Setup) -> None:
        sky = np.concatenate(setup.sky_rows)
        self.feeds = np.unique(rows.feed[sky])
        windows = sorted(setup.tuning_hz, key=lambda window: setup.tuning_hz[window][0])
        self.first_hz, self.step_hz = np.array([setup.tuning_hz[window] for window in windows]).T
        chosen = np.concatenate([sky, *(setup.vane_rows if not setup.has_diode else [])])
        chosen = chosen[np.isin(rows.feed[chosen], self.feeds) & np.isin(rows.window[chosen], windows)]
        self.chosen = chosen[np.argsort(rows.start_seconds[chosen], kind="stable")]
        # Feeds and windows may give one integration slightly different times.
        is_new = np.diff(rows.start_seconds[self.chosen], prepend=-np.inf) > 0.1 * rows.seconds[self.chosen]
        self.sample, self.leading = np.cumsum(is_new) - 1, self.chosen[is_new]
        self.feed = np.searchsorted(self.feeds, rows.feed[self.chosen])
        self.sideband = np.argsort(windows)[np.searchsorted(sorted(windows), rows.window[self.chosen])]
        self.row_at = np.full((2, self.feeds.size, len(windows), self.leading.size), _MISSING)
        self.row_at[rows.diode_on[self.chosen].astype(int), self.feed, self.sideband, self.sample] = self.chosen

    def stated_k(self, values: np.ndarray) -> np.ndarray | None:
        """The median of a column of temperatures, as (feed, sideband, 1); None if it holds only placeholders."""
        kelvin = np.full((*self.row_at.shape[1:3], 1), np.nan)
        for feed, sideband in np.ndindex(kelvin.shape[:2]):
            rows = self.row_at[:, feed, sideband]
            own = values[rows[rows != _MISSING]]
            if (own := own[(own > 0) & (own != _PLACEHOLDER_K)]).size:
                kelvin[feed, sideband] = np.median(own)
        return kelvin if np.isfinite(kelvin).any() else None


def recording_of(rows: Rows, setup: Setup) -> Recording:
    """Lay out a set-up's scans and vanes as one recording, with NaN for the rows that are missing."""
    layout, notes = _Layout(rows, setup), list(rows.notes)
    power, calibration = _calibrated(rows, layout, notes)
    _note_oddities(rows, layout, notes)
    frequency_ghz = (layout.first_hz[:, None] + layout.step_hz[:, None] * np.arange(rows.n_channels)) / 1e9
    width_ghz, any_row = np.abs(layout.step_hz) / 1e9, layout.row_at.max(axis=(0, 3))
    usable = np.repeat((any_row != _MISSING)[..., None], rows.n_channels, axis=2)
    repeated = repeated_channels(frequency_ghz, width_ghz, usable)
    if repeated.any():
        notes.append("its windows overlap in frequency; where they do, only the first is used")
    spurs = np.array([[rows.spurs(row) for row in of_feed] for of_feed in any_row])
    angles_deg = np.full((4, layout.feeds.size, layout.leading.size), np.nan)
    angles_deg[:, layout.feed, layout.sample] = rows.angles_deg[:, layout.chosen]
    displaced = rows.table.numbers("SUBREF_STATE", 1)[layout.leading] != 1
    if displaced.any():
        notes.append(f"{displaced.sum()} integrations are left out: the subreflector is moving or nodded away")
    is_sky = ~rows.is_vane[layout.leading]
    return Recording(
        mjd=rows.mjd[layout.leading],
        frequency_ghz=frequency_ghz,
        channel_ghz=width_ghz,
        power=power,
        calibration=calibration,
        ra_deg=angles_deg[0],
        dec_deg=angles_deg[1],
        az_deg=angles_deg[2],
        el_deg=angles_deg[3],
        scan=is_sky * (rows.scan[layout.leading] - rows.scan.min() + 1),
        off_track=displaced & is_sky,
        bad_channels=~usable | repeated | spurs,
        feeds=layout.feeds.tolist(),
        source=setup.source,
        scan_type=setup.scan_type,
        obsid=obsid_at(rows.start_seconds[layout.leading[is_sky][0]] / SECONDS_PER_DAY),
        telescope=rows.dish.name,
        site=rows.site,
        beam_arcmin=rows.dish.beam_arcmin(frequency_ghz),
        notes=notes,
    )


def _calibrated(rows: Rows, layout: _Layout, notes: list[str]) -> tuple[Spectra, Diode | Vane | KnownTsys | None]:
    """The power, and the first that it has of a diode, a vane and a stated Tsys."""
    off_at, on_at = layout.row_at
    is_off, is_on = (layout.row_at != _MISSING).any(axis=(1, 2))
    either = Spectra(rows.table, np.where(off_at == _MISSING, on_at, off_at), rows.n_channels)
    if is_on.any() and is_off.any():
        diode_k = layout.stated_k(rows.table.numbers("TCAL", np.nan))
        if not (is_on & is_off).any():
            return either, Diode(diode_k, on=is_on)
        off, on = (Spectra(rows.table, row_at, rows.n_channels) for row_at in layout.row_at)
        return off, Diode(diode_k, on_power=on)
    if (is_vane := rows.is_vane[layout.leading]).any():
        kelvin = rows.vane_k()[layout.leading]
        if np.any(is_vane & (kelvin == rows.table.numbers("TAMBIENT", np.nan)[layout.leading])):
            notes.append("TWARM is not credible, so the vane is taken to be at the air's temperature, TAMBIENT")
        return either, Vane(kelvin, is_vane)
    tsys_k = layout.stated_k(rows.table.numbers("TSYS", np.nan))
    return either, None if tsys_k is None else KnownTsys(tsys_k)


def _note_oddities(rows: Rows, layout: _Layout, notes: list[str]) -> None:
    present = layout.row_at != _MISSING
    if repeats := layout.chosen.size - np.count_nonzero(present):
        notes.append(f"{repeats} rows repeat another's time, feed, window and phase; the last of each is used")
    expected = present.any(axis=(1, 2))[:, None, None] & present.any(axis=(0, 3))[None, :, :, None]
    if missing := np.count_nonzero(expected & ~present):
        notes.append(f"{missing} of {np.count_nonzero(expected)} rows are missing")
    drift = np.abs((rows.first_hz[layout.chosen] - layout.first_hz[layout.sideband]) / layout.step_hz[layout.sideband])
    if (worst := drift[~rows.is_vane[layout.chosen]].max()) > 2 * MOST_DRIFT_CHANNELS:
        notes.append(f"the tuning moves by up to {worst:.1f} channels within a scan, which smears narrow lines")
