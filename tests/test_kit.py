"""The whole pipeline on an outside simulator's files, scored by its own scorer."""

import json
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from astropy.io import fits

from tests.support import KIT, hpcsep, kit_score, needs_shared, run_python

pytestmark = [pytest.mark.slow, pytest.mark.kit, needs_shared]
IN_SCAN_SAMPLES = 2 * 2 * 3 * 100 * 50  # observations, scans, feeds, seconds and rate


@contextmanager
def observed(folder, options=""):
    run_python(KIT / "observe.py", folder, *options.split())
    yield
    shutil.rmtree(folder)


def scored(folder, *settings, least_hits=0.95):
    for stage in ("reduce", "map"):
        hpcsep(stage, folder / "job.toml", *(f"--set={each}" for each in settings))
    (product,) = (path for name in ("continuum", "cube") if (path := folder / "out/maps" / f"{name}.fits").exists())
    hits = fits.getdata(product, "HITS").sum(axis=(1, 2))
    assert least_hits * IN_SCAN_SAMPLES <= np.mean(hits) <= IN_SCAN_SAMPLES
    assert hits.all()
    return kit_score(product, folder / "sky.json")


def test_galactic_sky_and_several_faults_at_once(tmp_path):
    with observed(tmp_path):
        clean = scored(tmp_path)
        assert clean["amplitude"] == pytest.approx(1, abs=0.015)
        assert clean["offset_arcmin"] < 0.25
        # The kit sizes its first two faults by the hot samples, which each later one would hide from it.
        faults = ["glitches", "vane-overshoot", "gain-jump", "interference", "dropout", "nan-channels", "one-vane"]
        run_python(KIT / "damage.py", min(tmp_path.rglob("*.hd5")), *faults, "old-attributes", "few-datasets")
        damaged = scored(tmp_path)
        assert damaged["amplitude"] == pytest.approx(clean["amplitude"], rel=0.01)
        assert damaged["error_mk"] < 1.05 * clean["error_mk"]
        told = str(json.loads(hpcsep("status", tmp_path / "job.toml", "--json").stdout)["losses"])
        assert all(word in told for word in ("glitch", "jump", "interference", "dropout", "dead", "one vane"))


def test_empty_sky(tmp_path):
    with observed(tmp_path, "--sky empty"):
        auto, band, none = (
            scored(tmp_path, f"separation.{x}") for x in ("model=joint", "gain_scope=band", "model=none")
        )
    assert auto["error_mk"] <= 7
    assert band["error_mk"] <= 16
    assert 0.7 <= auto["chi2"] <= 1.4
    assert none["power_5arcmin"] >= 12 * auto["power_5arcmin"]
    assert none["power_30arcmin"] >= 40 * auto["power_30arcmin"]


def test_lim_sky(tmp_path):
    with observed(tmp_path, "--sky lim"):
        figures = scored(tmp_path)
    assert figures["planes"] == 256
    assert figures["continuum_leakage"] < 0.005
    assert 0.82 <= figures["line_amplitude"] <= 1.05
    assert 0.85 <= figures["chi2"] <= 1.15


def test_a_wrong_vane_on_feeds_with_weak_spikes(tmp_path):
    with observed(tmp_path, "--vane-error 1 --feeds 2 5 6"):
        assert scored(tmp_path, "separation.self_calibrate=false")["amplitude"] < 0.96
        assert scored(tmp_path)["amplitude"] == pytest.approx(1, abs=0.015)
