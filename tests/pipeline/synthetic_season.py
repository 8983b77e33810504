"""The records of a whole season without its data, written by the pipeline's own writers."""

from dataclasses import replace
from pathlib import Path
from unittest import mock

from hpcsep.instruments.comap import telescope
from hpcsep.job import load_job
from hpcsep.model.observation import Observation, ScanSpan, VaneEvent
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.season import survey
from hpcsep.reduction.scan import scan_record
from hpcsep.store import catalogue

FIELDS = ("co2", "co6", "co7")
SCANS, SCAN_SAMPLES, FEEDS = 20, 8500, list(range(1, 20))  # an hour's file, of 57 GB once inflated
_RATE_HZ, _STEP_SAMPLES, _VANE_SAMPLES = 50.0, 8900, 1500


def _entry(path):
    number = int(path.stem.split("-")[1])
    mjd, per_sample = 59000 + number / 8, 1 / (86400 * _RATE_HZ)
    starts = [_VANE_SAMPLES + index * _STEP_SAMPLES for index in range(SCANS + 1)]
    spans = [(start, start + SCAN_SAMPLES) for start in starts[:-1]]
    observation = Observation(
        obsid=number,
        source=FIELDS[number % len(FIELDS)],
        engineering=False,
        feeds=FEEDS,
        n_sidebands=4,
        n_channels=1024,
        n_samples=starts[-1] + _VANE_SAMPLES,
        sample_rate_hz=_RATE_HZ,
        mjd_start=mjd,
        chunk_samples=4000,
        scans=[
            ScanSpan(index + 1, a, b, mjd + a * per_sample, mjd + b * per_sample, "lissajous")
            for index, (a, b) in enumerate(spans)
        ],
        vanes=[VaneEvent(start, start + _VANE_SAMPLES, 290.0, "Tvane") for start in (0, starts[-1])],
        instrument=telescope.INSTRUMENT,
        telescope=telescope.NAME,
        site=telescope.SITE,
        sideband_ghz=[[low, low + 2.0] for low in (26.0, 28.0, 30.0, 32.0)],
        beam_arcmin=telescope.BEAM_FWHM_ARCMIN,
        calibration="vane",
    )
    return catalogue.Entry(str(path), catalogue.identity(path), observation, fingerprint=path.name)


def catalogued_season(folder, n_files, *overrides):
    """Empty Level-1 files whose metadata are in the catalogue already."""
    Path(folder, "level1").mkdir(parents=True)
    for number in range(1, n_files + 1):
        Path(folder, "level1", f"comap-{number:07d}-2020-06-01-000000.hd5").touch()
    Path(folder, "job.toml").write_text('[input]\nlevel1 = "level1"\n[separation]\nprior = "none"\n')
    with mock.patch.object(catalogue, "describe", _entry):
        return survey(load_job(Path(folder, "job.toml"), overrides), Team(), Progress())


def finish(season, selected, unit, level2=b""):
    """Record these observations as reduced, with `level2` in each Level-2 file and `unit` as every unit's record."""
    units, store = [replace(unit, feed=feed) for feed in FEEDS], season.store
    for work in selected:
        store.level2_folder(work).mkdir(parents=True)
        paths = [store.level2(work, scan) for scan in work.scans]
        paths[0].write_bytes(level2)
        for path in paths[1:]:
            path.hardlink_to(paths[0])
        pairs = zip(work.scans, paths, strict=True)
        store.close(work, [scan_record(work, scan, path.relative_to(store.directory), units) for scan, path in pairs])
    season.refresh()
