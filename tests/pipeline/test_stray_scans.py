"""A scan in a sidelobe of the Sun loses its weight, on record; sound scans keep theirs."""

import numpy as np
import pytest

from tests.mapmaking.synthetic import Season, blob, product, rms_k, run_maps

pytestmark = pytest.mark.slow

SKY = [blob(2.0), blob(0.3, 25, -10, 8)]


def mapped(folder, season, sidelobe_k, *overrides):
    scans = season.scans()
    scans[2].data_k += sidelobe_k * np.sin(2 * np.pi * (scans[2].ra_deg + 0.6 * scans[2].dec_deg) / 0.6)[:, None]
    job_file = season.write(folder, scans)
    summary = run_maps(job_file, "destriper.noise_draws=0", *overrides)
    found = product(job_file)
    return summary, rms_k(found, season.truth(found))


@pytest.mark.parametrize(("sidelobe_k", "share_left"), [(0.06, 1.0), (0.3, 0.9)])
def test_a_scan_in_a_sidelobe_loses_its_weight(sidelobe_k, share_left, tmp_path):
    season = Season(SKY, n_scans=6, seconds=60, throw_deg=0.35)
    summary, error_k = mapped(tmp_path / "weighted", season, sidelobe_k)
    (scan,) = summary["downweighted"]["scans"]
    assert scan["level2"] == "level2/scan-2.h5"
    assert scan["weight"] < 0.1
    assert any("scan-2.h5" in each for each in summary["warnings"])
    assert error_k < 1.2 * mapped(tmp_path / "sound", season, 0.0)[1]
    assert error_k < share_left * mapped(tmp_path / "plain", season, sidelobe_k, "destriper.reject_outliers=false")[1]


@pytest.mark.parametrize("nuisance", [{"knee_hz": 0.6}, {"ground_k": 0.2}, {"knee_hz": 10, "slope": -1}])
def test_sound_scans_keep_their_weight(nuisance, tmp_path):
    season = Season(SKY, n_scans=6, seconds=60, throw_deg=0.35, **nuisance)
    assert mapped(tmp_path, season, 0.0)[0]["downweighted"] == {"count": 0, "scans": []}
