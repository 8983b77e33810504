"""Sardinia's raw files of IC 443 through the whole pipeline, with the default settings."""

import json

import numpy as np
import pytest

from hpcsep.io.map_reader import read_map
from hpcsep.io.map_summary import read_summary
from tests.support import KIT, SHARED, hpcsep, run_python

pytestmark = pytest.mark.slow

RAW = SHARED / "real" / "srt-ic443"


@pytest.mark.skipif(not RAW.exists(), reason="needs Sardinia's files of IC 443; set HPCSEP_SHARED to their folder")
def test_the_remnant_is_whole_the_interference_gone_and_the_errors_true(tmp_path):
    (tmp_path / "job.toml").write_text(
        f'input.level1 = "{RAW}"\ninstrument.beam_arcmin = 2.7\nmap.pixel_arcmin = 1.0\nmap.splits = ["odd-even"]\n'
    )
    hpcsep("run", tmp_path / "job.toml", ranks=2)
    score = json.loads(run_python(KIT / "score_ic443.py", tmp_path / "out/maps/continuum.fits").stdout)
    assert 62 < score["flux_jy"] < 74 and score["observed_share_of_source"] == 1
    assert score["off_source_mk"] <= 12.5 and score["worst_off_source_mk"] < 100

    summary = read_summary(tmp_path / "out")
    assert 0.003 < summary["hours"]["lost"]["outliers"]["hours"] / summary["hours"]["total"] < 0.02
    assert 0.7 < np.sqrt(summary["splits"]["odd-even"]["chi2"]) < 1.3
    halves = [read_map(tmp_path / f"out/maps/splits/continuum-odd-even-{part}.fits") for part in "ab"]
    assert np.array_equal(halves[0].hits + halves[1].hits, read_map(tmp_path / "out/maps/continuum.fits").hits)
