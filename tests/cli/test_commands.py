"""The commands as a user runs them: output, exit status, and the same map on any number of ranks."""

import json
import os

import numpy as np
import pytest
from astropy.io import fits

import hpcsep as package
from tests.simulated import simulate
from tests.support import hpcsep, run_python

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def simulation(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands") / "mes données [1]"
    simulation = simulate(folder, observations=2, scan_seconds=30, channels=32)
    (folder / "level1" / "comap-0000001-2020-01-01-000000.hd5").touch()
    return simulation


def test_run_gives_the_same_map_on_1_2_and_3_ranks_and_ends_with_what_was_rejected(simulation):
    maps = []
    for ranks in (1, 2, 3):
        lines = hpcsep("run", simulation.job, "--set", f"output.directory=on{ranks}", ranks=ranks).stdout.splitlines()
        assert lines[-1].endswith("Units: 8 done, 0 failed, 0 pending")
        assert sum("000000.hd5 is empty" in line for line in lines[-6:]) == 1  # Only the totals follow.
        assert (simulation.directory / f"on{ranks}/report/index.html").exists()
        with fits.open(simulation.directory / f"on{ranks}/maps/continuum.fits") as hdus:
            maps.append((hdus["MAP"].data.copy(), hdus["WEIGHT"].data.copy()))
    for kelvin, weight in maps[1:]:
        assert np.nanmax(np.abs(kelvin - maps[0][0]) * np.sqrt(weight)) < 0.01
        np.testing.assert_allclose(weight, maps[0][1], rtol=1e-3)


def test_status_as_json_and_in_words(simulation):
    status = json.loads(hpcsep("status", simulation.job, "--json", ranks=2).stdout)
    assert status["units"] == {"done": 0, "failed": 0, "pending": 8}
    assert list(status["failures"][0]) == ["file", "obsid", "scan", "feed", "reason"]
    assert "8 pending" in hpcsep("status", simulation.job).stdout


def test_priors_are_printed_per_feed(simulation):
    rows = [line.split() for line in hpcsep("priors", simulation.job, "--set=output.directory=p").stdout.splitlines()]
    slopes = {row[2]: float(row[4]) for row in rows if row[2].isdigit()}
    assert slopes == pytest.approx({"1": -1, "2": -1}, abs=0.3)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["run", "--set", "map.pixle_arcmin=3"], 2, "Did you mean map.pixel_arcmin?"),
        (["run", "--set", "input.level1=nowhere"], 2, "matches no Level-1 file"),
        (["reduce", "--set", "input.obsids=[1,1]"], 1, "no usable data"),
        (["map"], 1, "Run `hpcsep reduce` first"),
        (["reduce", "--set", "output.directory=job.toml/out"], 1, "Cannot write"),
    ],
)
def test_errors_are_printed_once_with_their_status(simulation, arguments, status, words):
    done = hpcsep(arguments[0], simulation.job, *arguments[1:], ranks=2, status=status)
    assert done.stderr.count(words) == 1
    assert "Traceback" not in done.stderr


def test_help_and_version_import_nothing_heavy():
    done = run_python("-X", "importtime", "-m", "hpcsep", "--help", env=os.environ | {"COLUMNS": "100"})
    assert all(f"  {name} " in done.stdout for name in ("run", "reduce", "map", "report", "plan", "status", "demo"))
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "h5py", "numba", "pydantic", "mpi4py", "astropy"}
    assert hpcsep("--version").stdout == f"hpcsep {package.__version__}\n"
