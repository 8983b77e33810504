"""A Level-2 file."""

from dataclasses import replace
from pathlib import Path

from hpcsep.errors import JobError
from hpcsep.io.level2 import read_scan
from hpcsep.model.formatting import ranges, size, utc_text
from hpcsep.model.records import UnitRecord
from hpcsep.report.inspection.lines import by_sideband, faults, table


def summarise(path: Path, feed: int | None = None) -> list[str]:
    """The lines that sum up a Level-2 file: every feed of it, or only `feed`."""
    scan = read_scan(path)  # Reading all of it finds damage anywhere.
    record, made_with, edges_ghz = scan.record, scan.provenance, scan.band_edges_ghz
    if feed is not None:
        if feed not in (feeds := [unit.feed for unit in record.units]):
            raise JobError(f"{path} has no feed {feed}. Its feeds: {ranges(feeds)}.")
        record = replace(record, units=[unit for unit in record.units if unit.feed == feed])
    separation = made_with["settings"]["separation"]
    lines = [
        f"{path}: Level 2, {size(path.stat().st_size)}, by hpcsep {made_with['versions']['hpcsep']}",
        f"Obsid {record.obsid}, scan {record.scan} ({record.scan_type}), source {record.source or 'not stated'}",
        f"From {utc_text(record.mjd_start)} UTC for {record.seconds:.1f} s: "
        f"{record.n_samples} samples at {record.sample_rate_hz:.4g} Hz",
        f"{edges_ghz.size - 1} bands from {edges_ghz[0]:g} to {edges_ghz[-1]:g} GHz",
        f"Reduced from {record.level1} for {made_with['settings']['science']} science",
        "Separation: " + ", ".join(f"{key} {separation[key]}" for key in ("model", "prior", "gain_scope", "continuum")),
    ]
    lines += [f"{record.pca_modes} modes were removed across the feeds"] * bool(record.pca_modes)
    headings = ["Feed", "el", "Tsys by sideband (K)", "gain information z", "fit chi2", "weather (K)", "CG", "lost"]
    return lines + table(headings, [_row(unit) for unit in record.units if unit.done]) + faults([], [record])


def _row(unit: UnitRecord) -> list[object]:
    return [
        unit.feed,
        f"{unit.el_deg:.1f}",
        by_sideband(unit.tsys_k, "5.1f"),
        by_sideband(unit.gain_information, "6.2f"),
        f"{unit.fit_chi2:.2f}",
        f"{unit.weather_k:.3f}",
        f"{unit.iterations}" + " (not converged)" * (not unit.converged),
        f"{sum(unit.lost_share.values()):.1%}",
    ]
