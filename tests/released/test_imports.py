"""What programs imported from release 0.1.0 still imports, and works."""

import pickle
import pkgutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from hpcsep import _released
from tests.support import run_python

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent


def test_every_released_import_works():
    missing = []
    for module, *names in map(str.split, (HERE / "imports.txt").read_text().splitlines()[1:]):
        try:
            imported = import_module(module)
            missing += [f"{module}.{name}" for name in names if not hasattr(imported, name)]
        except ImportError as error:
            missing.append(f"{module} ({error})")
    assert missing == [], "enter these in hpcsep/_released.py"


def test_the_tables_lead_to_code_that_exists():
    homes = {home for listed in _released.MOVED.values() for home in listed.split()}
    assert [home for home in homes if "__file__" not in vars(import_module(f"hpcsep.{home}"))] == []
    for old, new in _released.RENAMED.items():
        assert pkgutil.resolve_name("hpcsep.{}:{}".format(*old.rsplit(".", 1))) is pkgutil.resolve_name(f"hpcsep.{new}")


def test_old_modules_behave_as_modules(monkeypatch):
    from hpcsep.analysis import crossing
    from hpcsep.separation.shapes import SpectralShapes

    names = {}
    exec("from hpcsep.separation.templates import *", names)
    assert names["Templates"] is SpectralShapes is pickle.loads(b"chpcsep.separation.templates\nTemplates\n.")
    monkeypatch.setattr("hpcsep.pipeline.crossing.IN_MEMORY_BYTES", 7)
    assert crossing.IN_MEMORY_BYTES == 7
    monkeypatch.undo()
    assert crossing.IN_MEMORY_BYTES > 7
    with pytest.raises(ImportError):
        exec("from hpcsep.pipeline.crossing import nothing")
    with pytest.raises(ModuleNotFoundError):
        import_module("hpcsep.pipeline.planning.nothing")


def test_corrections_repoint_without_a_site():
    from hpcsep.io.corrections import Correction

    corrections = import_module("hpcsep.pipeline.corrections").Corrections([Correction(59000, 1, [], [], [0, 3], {})])
    sky, mjd = import_module("hpcsep.numerics.sky"), np.array([59000.0])
    az_el = np.array([100.0]), np.array([50.0])
    moved = corrections.repoint(1, mjd, *sky.horizontal_to_icrs(*az_el, mjd), *az_el)
    assert abs(sky.icrs_to_horizontal(*moved, mjd)[1] - 50) == pytest.approx(0.05, abs=1e-3)


def test_importing_hpcsep_loads_nothing_else():
    loaded = run_python("-c", "import sys, hpcsep; print(*sys.modules)").stdout.split()
    assert {name for name in loaded if name.startswith(("hpcsep", "numpy"))} == {"hpcsep", "hpcsep._released"}


def test_a_released_program_runs(tmp_path):
    run_python(HERE / "program.py", tmp_path)


def test_released_templates_expand_and_project_as_transposes():
    from hpcsep.mapmaking.visits import Visits

    rng = np.random.default_rng(0)
    visits = Visits(np.arange(0, 61, 10, dtype="u8"), np.zeros(60, "u4"), rng.random(60), 1)
    angles = rng.random(60), rng.integers(64, size=60).astype("u1")
    templates = import_module("hpcsep.mapmaking.templates").Templates(
        visits, np.array([0, 3, 6]), *angles, np.ones((2, 3))
    )
    offsets, amplitudes, values = rng.random(6), rng.random(templates.shape), rng.random(60)
    by_offset, by_template = templates.project(values, np.zeros(1))
    product = np.sum(visits.weight * values * templates.expand(offsets, amplitudes))
    assert offsets @ by_offset + np.sum(amplitudes * by_template) == pytest.approx(product)
