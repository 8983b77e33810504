"""Sorting a table's rows into sets that share a source, a tuning and a way of switching."""

from dataclasses import dataclass, field

import numpy as np

from hpcsep.instruments.sdfits.pointing import scan_type
from hpcsep.instruments.sdfits.rows import Rows

MOST_DRIFT_CHANNELS = 0.5  # Doppler tracking retunes between scans; beyond this, they do not share a frequency axis
_MOST_VANE_DRIFT = 0.01  # of the band: the bandpass belongs to the channels, and hardly moves with so small a retuning
_MOST_RATE_CHANGE = 0.02


@dataclass
class Setup:
    """Scans that make one recording."""

    source: str
    scan_type: str
    is_signal: bool  # false for the second tuning of frequency switching
    has_diode: bool
    seconds: float
    first_scan: int
    tuning_hz: dict[int, tuple[float, float]]  # the first channel and the step, by IFNUM
    sky_rows: list[np.ndarray]
    vane_rows: list[np.ndarray] = field(default_factory=list)

    def drift_channels(self, other: "Setup") -> float:
        """Return the largest difference in tuning, in channels, over the windows that both set-ups have.

        It is infinite if they share no window, or differ in the width of their channels.
        """
        pairs = [(hz, other.tuning_hz[window]) for window, hz in self.tuning_hz.items() if window in other.tuning_hz]
        if not pairs or not all(np.isclose(own[1], theirs[1], rtol=1e-6) for own, theirs in pairs):
            return np.inf
        return max(abs((own[0] - theirs[0]) / own[1]) for own, theirs in pairs)

    def takes(self, other: "Setup") -> bool:
        """Say whether the scans of `other` can join this set-up, having the same source, kind, rate and tuning."""
        kinds = [(each.source, each.scan_type, each.is_signal, each.has_diode) for each in (self, other)]
        return (
            kinds[0] == kinds[1]
            and abs(other.seconds - self.seconds) <= _MOST_RATE_CHANGE * self.seconds
            and other.tuning_hz.keys() <= self.tuning_hz.keys()
            and self.drift_channels(other) <= MOST_DRIFT_CHANNELS
        )


def _one_scan(rows: Rows, chosen: np.ndarray) -> Setup:
    first, tuning_hz = chosen[0], {}
    for window in np.unique(rows.window[chosen]).tolist():
        own = chosen[rows.window[chosen] == window]
        tuning_hz[window] = float(np.median(rows.first_hz[own])), float(np.median(rows.step_hz[own]))
    return Setup(
        source=str(rows.source[first]),
        scan_type=scan_type(rows.mode[first]),
        is_signal=bool(rows.is_signal[first]),
        has_diode=bool(rows.diode_on[chosen].any()),
        seconds=float(rows.seconds[first]),
        first_scan=int(rows.scan[first]),
        tuning_hz=tuning_hz,
        sky_rows=[chosen],
    )


def _scans(rows: Rows) -> list[Setup]:
    """Each phase of each scan, in order of time."""
    used = np.flatnonzero(rows.used)
    used = used[np.argsort(rows.mjd[used], kind="stable")]
    sources = np.unique(rows.source[used], return_inverse=True)[1]
    keys = np.stack([rows.scan[used], sources, ~rows.is_signal[used], rows.is_vane[used]], axis=1)
    _, label, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    groups = np.split(used[np.argsort(label.ravel(), kind="stable")], np.cumsum(counts))[:-1]
    return [_one_scan(rows, group) for group in sorted(groups, key=lambda group: rows.mjd[group[0]])]


def find_setups(rows: Rows) -> list[Setup]:
    """Group the table's scans of the sky into set-ups, each with the vane scans of its tuning.

    Oddities are added to `rows.notes`.
    """
    scans = _scans(rows)
    signal = {scan.first_scan: scan for scan in scans if scan.is_signal}
    setups: list[Setup] = []
    vanes, blank_sky, elsewhere = [], [], []
    for scan in scans:
        if rows.is_vane[scan.sky_rows[0][0]]:
            vanes.append(scan)
        elif not scan.is_signal and scan.drift_channels(signal.get(scan.first_scan, scan)) <= MOST_DRIFT_CHANNELS:
            elsewhere.append(scan.first_scan)
        elif scan.source.upper() == "SKY" and vanes:
            blank_sky.append(scan)
        elif home := next((setup for setup in reversed(setups) if setup.takes(scan)), None):
            home.sky_rows += scan.sky_rows
        else:
            setups.append(scan)
    if elsewhere:
        rows.notes.append(
            f"the reference phase (SIG = F) of {len(elsewhere)} scans is left out: "
            "it is not retuned, so it may look elsewhere than its position says"
        )
    # The blank sky that follows a vane is of interest only in a file that holds nothing else.
    setups = setups or blank_sky
    for setup in setups:
        near = [vane for vane in vanes if setup.drift_channels(vane) <= max(_MOST_VANE_DRIFT * rows.n_channels, 1)]
        setup.vane_rows = [vane.sky_rows[0] for vane in near if vane.is_signal == setup.is_signal]
    return setups
