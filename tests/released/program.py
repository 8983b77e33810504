"""A program as users wrote them against release 0.1.0. It must go on working as it stands."""

# ruff: noqa: I001

import sys
from pathlib import Path

import numpy as np

from hpcsep.io.fits_maps import read_map
from hpcsep.io.level1 import open_level1
from hpcsep.io.level2 import read_scan
from hpcsep.io.map_summary import read_summary
from hpcsep.job import load_job
from hpcsep.model import site
from hpcsep.numerics import sky
from hpcsep.parallel.team import Team
from hpcsep.pipeline import planning, simulating, stages, submitting
from hpcsep.pipeline.progress import Progress
from hpcsep.pipeline.season import survey
from hpcsep.pipeline.status import season_status
from hpcsep.report import report_path, write_report
from hpcsep.simulation.settings import check_settings

settings = check_settings({"observations": 1, "scans": 2, "scan_seconds": 30, "feeds": [1], "channels": 64})
simulated = simulating.simulate(Path(sys.argv[1]), settings, Team(), Progress())
with open_level1(simulated.level1[0]) as file:
    assert file.obsid() == 20001

job = load_job(simulated.job, ["map.pixel_arcmin=4"])
assert (job.bands.count, job.instrument.beam_arcmin) == (4, site.BEAM_FWHM_ARCMIN)
stages.run(job, Team(), Progress(), reporter=write_report)
assert report_path(job).exists()

season = survey(job, Team(), Progress())
assert season_status(season)["units"] == {"done": 2, "failed": 0, "pending": 0}
plan = planning.make_plan(season)
assert planning.plan_lines(plan.to_json())[0] == "Selected:"
assert "#SBATCH" in submitting.stage_scripts(job, plan.allocations)["map"]

scan = read_scan(job.output.directory / next(season.records()).level2)
_, el_deg = sky.icrs_to_horizontal(scan.ra_deg[0], scan.dec_deg[0], scan.mjd)
assert np.abs(el_deg - scan.el_deg[0]).max() < 0.05
assert abs(sky.site_location().lat.deg - site.LATITUDE_DEG) < 1e-6

found = read_map(job.output.directory / read_summary(job.output.directory)["map"])
assert np.allclose(found.frequency_ghz, [27, 29, 31, 33])
assert np.isfinite(found.map[found.hits > 0]).all()
