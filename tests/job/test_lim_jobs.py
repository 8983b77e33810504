import re

import pytest

from hpcsep.analysis.crossing import crossed_split
from hpcsep.job import load_job
from hpcsep.pipeline.mapping.geometry import stated_grid
from tests.support import ROOT


@pytest.mark.parametrize(("name", "ra", "dec"), [("co2", 25.435, 0), ("co7", 170, 52.5), ("co6", 226, 55)])
def test_the_co_fields_have_oslos_grid(name, ra, dec):
    job = load_job(ROOT / "jobs" / f"{name}.toml")
    grid = stated_grid(job.map, job.map.center_deg)
    found = [grid.header()[key] for key in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2", "CDELT2")]
    assert found == pytest.approx([ra, 0, 60.5, 60.5 - 30 * dec, 1 / 30])
    assert (grid.shape, job.input.sources, crossed_split(job)) == ((120, 120), (name,), "saddlebag+elevation")
    assert job.spectrum.beam_efficiency == 0.72 and job.spectrum.k_edges


def test_the_commented_keys_are_the_defaults(tmp_path):
    text = (ROOT / "jobs" / "lim.toml").read_text()
    (tmp_path / "as-is.toml").write_text(text)
    (tmp_path / "all.toml").write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", text))
    assert load_job(tmp_path / "all.toml").resolved() == load_job(tmp_path / "as-is.toml").resolved()
