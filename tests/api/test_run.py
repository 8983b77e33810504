"""`hpcsep.run` and its kin, as a script or a notebook uses them."""

import io
import json
import re
import sys
import tomllib
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from PIL import Image

import hpcsep
from hpcsep.api.console import ConsoleProgress
from tests.instruments.dish import PEAK_K, Dish, amplitudes, observed
from tests.report.reporting import table
from tests.support import ROOT, run_python

pytestmark = pytest.mark.slow

QUIET = {"instrument": Dish, "progress": False}


def test_a_dict_runs_quietly_and_the_result_holds_everything(job_file, monkeypatch, capsys):
    monkeypatch.chdir(job_file.parent)
    job = tomllib.loads(job_file.read_text())
    job["map"] |= {"pixel_arcmin": 108 * u.arcsec, "center_deg": np.array(job["map"]["center_deg"])}
    result = hpcsep.run(job, overrides={"map": {"splits": ("half",)}}, **QUIET)
    assert capsys.readouterr().out == "" and "splits" not in job["map"]
    assert amplitudes(result.map) == pytest.approx(1, abs=0.06)
    assert result.map.frequency_ghz == pytest.approx([20.5, 21.5]) and result.job.bands.count == 2
    assert (sum(part.hits for part in result.splits["half"].values()) == result.map.hits).all()
    status = hpcsep.status(job, overrides=["map.splits=half"], instrument=Dish)
    assert status["hours"]["is_mapped"] and not hpcsep.status(job, instrument=Dish)["hours"]["is_mapped"]
    assert result.status == status == json.loads(json.dumps(result.status))
    assert result.summary == json.loads((job_file.parent / "out/maps/summary.json").read_text())
    first, second = result.scans()
    assert first.mjd[-1] < second.mjd[0]

    picture = np.array(Image.open(io.BytesIO(result._repr_png_())).convert("L"), float)
    assert picture.shape[1] == 640 and (picture < 40).mean() > 0.2  # The blank sky is dark.
    assert "data:image/png" in result._repr_html_() and "2 done" in repr(result)

    # A later run into the same folder must not pass for the first one's maps.
    late = hpcsep.Result(result.job, result.status, result.summary, [])
    coarse = hpcsep.map(job, overrides={"map.pixel_arcmin": 3.6}, **QUIET)
    assert coarse.map.map.shape[1] < result.map.map.shape[1] == result.splits["half"]["b"].map.shape[1]
    assert amplitudes(result.map) == pytest.approx(1, abs=0.06)
    with pytest.raises(hpcsep.HpcsepError, match="has been replaced"):
        _ = late.map


def test_wrong_calls_raise(job_file):
    wrong = [
        (lambda: hpcsep.run(job_file, overrides={"map.pixel_size": 1}), "Did you mean map.pixel_arcmin"),
        (lambda: hpcsep.run(job_file, overrides={"map.pixel_arcmin": 1 * u.K}), "wrong unit"),
        (lambda: hpcsep.run(job_file, overrides={"input.exclude": None}), "cannot be set to None"),
        (lambda: hpcsep.run({"input": {}}), "input.level1 is missing"),
        (lambda: hpcsep.run(7), "path of a job file"),
        (lambda: hpcsep.run(job_file, "world"), "mpi4py communicator"),
        (lambda: hpcsep.submit({"input": {"level1": "raw"}}, dry_run=True), "read it from a file"),
        (lambda: hpcsep.export(job_file, format="oslo", **QUIET), "is for COMAP's feeds"),
    ]
    for call, message in wrong:
        with pytest.raises(hpcsep.JobError, match=message):
            call()
    with pytest.raises(hpcsep.HpcsepError, match="has Level 2 and no maps"):
        _ = hpcsep.reduce(job_file, **QUIET).map


def test_overrides_reach_a_batch_job_and_a_loaded_job(job_file):
    overrides = {"input.sources": ['b"lob', "*"], "bands.width_ghz": 500 * u.MHz}
    script = hpcsep.submit(job_file, overrides=overrides, dry_run=True, **QUIET).scripts["map"]
    assert "--set=bands.width_ghz=0.5" in script
    job = hpcsep.load_job(hpcsep.load_job(job_file, "map.pixel_arcmin=5"), overrides)
    assert (job.input.sources, job.map.pixel_arcmin, job.path) == (('b"lob', "*"), 5, job_file)
    assert job.bands.model_fields_set == {"width_ghz"}


def test_every_stage_takes_one_channel_in_two_polarisations(tmp_path):
    job_file = observed(tmp_path, calibration="gain", n_sidebands=1, n_channels=1, feeds=(1, 1001))
    assert hpcsep.plan(job_file, **QUIET)["selected"]["units"] == 4
    hpcsep.run(job_file, **QUIET)
    page = hpcsep.report(job_file, **QUIET).read_text()
    assert [row[0] for row in table(page, "feed-table")] == [1, 1001]
    assert "The gain was not separated in 4 units" in page and "Prior slope" not in page
    kept = hpcsep.transfer(job_file, overrides={"transfer.realisations": 1}, **QUIET)
    assert set(kept["frequency"]) == {20.5} and 0.7 < np.nanmedian(kept["amplitude"]) < 1.1


def test_a_fault_on_one_rank_is_raised_on_all_and_the_ranks_go_on(job_file):
    printed = run_python("-m", "tests.api.ranks_program", job_file, ranks=2, cwd=ROOT).stdout
    first, second = json.loads(printed.splitlines()[-1])
    assert first == second == [["JobError", *["ZeroDivisionError"] * 4], pytest.approx(PEAK_K, rel=0.15), 2]


def test_a_notebook_gets_a_bar_that_is_updated_in_place(monkeypatch):
    shown = []

    def display(content, **_):
        shown.append(content["text/html"])
        return SimpleNamespace(update=display)

    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1)))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    with ConsoleProgress().counting("<b>", 3) as advance:
        advance(3)
    assert shown[-1] == '<progress value="3" max="3"></progress> &lt;b&gt;: 3 of 3'


def test_every_public_name_exists_and_a_star_import_hides_no_builtin():
    names = {}
    exec("from hpcsep import *", names)
    assert {"separate", "make_map", "Result"} <= set(names) and "map" not in names
    assert all(callable(getattr(hpcsep, name)) for name in hpcsep._HOMES)


def test_the_manuals_examples_run(tmp_path):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL)
    check = "assert len(tsys_k) == 2 and page.exists() and coarse.map.map.size < difference.size == kelvin.size"
    assert "Did you mean" in run_python("-c", "\n".join([*examples, check]), cwd=tmp_path).stdout
