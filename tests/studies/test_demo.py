import re

import pytest
from astropy.io import fits

from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.simulation.settings import check_settings
from hpcsep.studies.demo import FAINT_SKY, run_demo
from tests.simulated import TINY

pytestmark = pytest.mark.slow


class Transcript(Progress):
    def __init__(self):
        self.lines = []

    def say(self, text):
        self.lines.append(text)


def test_the_demo_leaves_a_better_map_and_a_picture(tmp_path):
    progress, folder = Transcript(), tmp_path / "my démo"
    run_demo(folder, Team(), progress, check_settings(FAINT_SKY | TINY | {"observations": 2}))
    before_mk, after_mk = map(float, re.search(r"from (\S+) to (\S+) mK", "\n".join(progress.lines)).groups())
    assert after_mk < before_mk / 3
    assert fits.getdata(folder / "out" / "maps" / "continuum.fits", "MAP").shape[0] == 4
    assert (folder / "before-and-after.png").read_bytes().startswith(b"\x89PNG")
    assert progress.lines[-1].endswith(str(folder / "out" / "report" / "index.html"))
    assert "<html" in (folder / "out" / "report" / "index.html").read_text(encoding="utf-8")
