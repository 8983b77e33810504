"""Folders that release 0.1.0 wrote still open, with their Level 1 gone. Never regenerate the files in version1/."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from hpcsep.io.corrections import read_corrections
from hpcsep.io.level2 import read_scan
from hpcsep.io.map_reader import read_map
from hpcsep.io.map_summary import read_summary
from hpcsep.io.priors import read_priors
from hpcsep.io.tables import SPECTRUM, TRANSFER, read_table
from tests.mapmaking.synthetic import chi2
from tests.support import hpcsep

pytestmark = pytest.mark.slow

FROZEN = Path(__file__).parent / "version1"
MAPS = {"galactic": "continuum", "lim": "cube"}


@pytest.fixture(params=MAPS)
def folder(request, tmp_path):
    return Path(shutil.copytree(FROZEN / request.param, tmp_path / request.param))


def level2_content(folder):
    return {path.name: path.read_bytes() for path in folder.glob("out/level2/*/*")}


def test_status_map_and_report_work_without_level1(folder):
    job, name = folder / "job.toml", f"out/maps/{MAPS[folder.name]}.fits"
    status = json.loads(hpcsep("status", job, "--json").stdout)
    assert status["units"] == {"done": 4, "failed": 0, "pending": 0}

    hpcsep("report", job)
    assert "field1" in (folder / "out/report/index.html").read_text()

    shutil.rmtree(folder / "out/maps")
    hpcsep("map", job)
    hpcsep("report", job)
    new, old = read_map(folder / name), read_map(FROZEN / folder.name / name)
    assert new.frequency_ghz == pytest.approx(old.frequency_ghz)
    assert np.array_equal(new.hits, old.hits)
    # WEIGHT does not cover the gradient, which two short scans hardly fix.
    assert np.mean([chi2(old, new.map, plane) for plane in range(len(old.map))]) < 0.4
    assert level2_content(folder) == level2_content(FROZEN / folder.name)


def test_every_stored_file_opens(folder):
    scans = [read_scan(path) for path in sorted(folder.glob("out/level2/*/*.h5"))]
    assert [(scan.record.obsid, scan.feeds.tolist()) for scan in scans] == [(20001, [1, 2]), (20002, [1, 2])]
    for scan in scans:
        assert scan.data_k.shape == (2, 4 if folder.name == "galactic" else 16, 588)
        assert scan.gain.shape == scan.continuum_k.shape == scan.residual_k.shape == (2, 4, 588)
        assert all(30 < kelvin < 70 for unit in scan.record.units for kelvin in unit.tsys_k)
        assert scan.ra_deg.mean() == pytest.approx(83, abs=0.3)
    assert sorted(read_priors(folder / "out/priors.json")) == [1, 2]
    assert read_summary(folder / "out")["n_units"] == 4
    assert "Obsid 20001" in hpcsep("inspect", min(folder.glob("out/level2/*/*.h5"))).stdout


def test_tables_and_corrections_open():
    (correction,) = read_corrections(FROZEN / "corrections.json")
    assert correction.flux_factor == pytest.approx([1] * 4, abs=0.02)
    assert read_table(FROZEN / "lim/out/spectrum/spherical.ecsv", SPECTRUM)["k"].size == 12
    assert np.nanmedian(read_table(FROZEN / "lim/out/transfer/transfer.ecsv", TRANSFER)["power"]) > 0.3


def test_the_stored_transfer_function_still_corrects_a_spectrum(tmp_path):
    folder = Path(shutil.copytree(FROZEN / "lim", tmp_path / "lim"))
    shutil.rmtree(folder / "out/spectrum")
    hpcsep("spectrum", folder / "job.toml")
    assert read_table(folder / "out/spectrum/spherical.ecsv", SPECTRUM).meta["transfer"]


def test_a_limit_from_a_stored_spectrum_repeats_the_warnings_about_its_cube(tmp_path):
    folder = Path(shutil.copytree(FROZEN / "lim", tmp_path / "lim"))
    told = hpcsep("spectrum", folder / "job.toml").stdout
    table = folder / "out/spectrum/spherical.ecsv"
    warnings = read_table(table, SPECTRUM).meta["map_warnings"]
    assert set(warnings) > set(read_summary(folder / "out")["warnings"])  # Its Level 2 lacks the azimuth filter.
    repeated = hpcsep("limit", table, "--output", tmp_path / "limit").stdout
    assert all(each in told and each in repeated for each in warnings)
