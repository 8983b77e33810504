"""Each feature of the map stage, on an injected truth."""

from dataclasses import replace

import numpy as np
import pytest

from hpcsep.instruments.comap.telescope import SITE
from hpcsep.io.corrections import Correction, write_corrections
from hpcsep.numerics import astrometry
from tests.mapmaking.synthetic import Season, blob, chi2, fit, mapped, product, rms_k, run_maps

pytestmark = pytest.mark.slow


def centroid_arcmin(found, center_deg, plane=0):
    y, x = np.indices(found.map.shape[1:])
    bright = np.nan_to_num(found.map[plane] - 0.1 * np.nanmax(found.map[plane])).clip(0)
    place = found.wcs.celestial.pixel_to_world(np.average(x, weights=bright), np.average(y, weights=bright)).icrs
    return 60 * np.array(astrometry.offsets_deg(place.ra.deg, place.dec.deg, *center_deg))


@pytest.mark.parametrize(
    ("noise", "least_excess"),
    [
        ({"knee_hz": 0}, 0.9),
        ({}, 0.9),
        ({"knee_hz": 0.4}, 0.9),
        ({"knee_hz": 0.4, "feeds": (1,)}, 1.3),
        ({"knee_hz": 5, "slope": -1, "shared_drift": False}, 1.5),
        ({"n_scans": 1, "feeds": (1,)}, 0.9),
    ],
)
def test_weight_is_the_true_error_whatever_the_noise(tmp_path, noise, least_excess):
    found = mapped(tmp_path, Season(**noise))
    assert 0.75 < chi2(found) < 1.3
    assert np.nanmean(fit(found)[1] ** 2 * found.white_weight[0]) > least_excess


def test_the_map_is_near_the_white_limit_and_its_noise_power_is_reported(tmp_path):
    job = Season().write(tmp_path)
    summary, found = run_maps(job), product(job)
    limit_k = 0.04 / np.sqrt(found.hits[found.hits > 0].mean())
    assert rms_k(found) < 1.08 * limit_k and summary["depth_k"] == pytest.approx(limit_k, rel=0.08)
    assert found.hits.sum() == 60000 and summary["planes"]["ground_rms_k"] == [None]
    power = summary["noise_power"]
    ratio = np.array(power["power_k2_arcmin2"]) / power["white_k2_arcmin2"]
    assert ratio[power["scale_arcmin"].index(5)] == pytest.approx(1, abs=0.15)

    power = run_maps(Season(knee_hz=0.6, feeds=(1,)).write(tmp_path), inputs="stormy")["noise_power"]
    assert power["power_k2_arcmin2"][power["scale_arcmin"].index(30)] > 4 * power["white_k2_arcmin2"][0]


def test_feeds_are_weighted_by_their_measured_noise(tmp_path):
    season = Season(feeds=(1, 2), white_k=[0.01, 0.1], knee_hz=0)
    scans = [replace(scan, weight=np.full((2, 1), 1e6)) for scan in season.scans()]  # the radiometer equation's hope
    job = season.write(tmp_path, scans)
    run_maps(job, "map.splits=feed")
    quiet, noisy = (product(job, f"splits/continuum-feed-{feed}").white_weight.sum() for feed in (1, 2))
    assert quiet / noisy == pytest.approx(100, rel=0.1) and noisy == pytest.approx(20000 / 0.1**2, rel=0.1)


@pytest.mark.parametrize("azimuth_deg", [0, 180])
def test_ground_pick_up_costs_little_even_across_north(tmp_path, azimuth_deg):
    clean = rms_k(mapped(tmp_path / "clean", Season(azimuth_deg=azimuth_deg)))
    season = Season(azimuth_deg=azimuth_deg, ground_k=0.1)
    assert rms_k(mapped(tmp_path / "solved", season)) < 1.1 * clean
    assert rms_k(mapped(tmp_path / "ignored", season, "destriper.ground=off")) > 1.5 * clean


def test_airmass_is_solved_with_the_map(tmp_path):
    season = Season([blob(0.3, 30)], zenith_k=30)
    found = mapped(tmp_path / "with", season)
    truth = season.truth(found)
    assert fit(found, truth)[0] == pytest.approx(1, abs=0.03) and chi2(found, truth) < 1.3
    neither = "destriper.airmass=false", "destriper.ground=off"
    season = replace(season, feeds=(1,))  # Several feeds would take it out as shared atmosphere.
    found, without = mapped(tmp_path / "alone", season), mapped(tmp_path / "without", season, *neither)
    assert rms_k(without, season.truth(without)) > 1.2 * rms_k(found, season.truth(found))


@pytest.mark.parametrize("noise", [{}, {"knee_hz": 0.6}, {"knee_hz": 5, "slope": -1}])
def test_a_bright_source_keeps_its_amplitude_and_leaves_no_stripes_or_bowl(tmp_path, noise):
    season = Season([blob(20)], **noise)
    job = season.write(tmp_path)
    summary, found = run_maps(job, "map.splits=half"), product(job)
    truth = season.truth(found)
    assert fit(found, truth)[0] == pytest.approx(1, abs=0.015)
    around = (truth < 0.2) & (found.hits > 10)
    assert np.abs(found.map - truth)[around].max() < 0.2 and abs(np.mean((found.map - truth)[around])) < 0.01
    assert summary["splits"]["half"]["chi2"] < 1.4


def test_jumps_dropouts_and_a_lost_sideband_cost_only_themselves(tmp_path):
    season = Season([blob(1.5)], n_bands=2)
    scans = season.scans()
    scans[0].data_k[0, :, 2010:] += 5
    scans[0].segment[0, 2010:] = 1
    scans[1].flags[1, 0, 1000:1700] = scans[1].flags[2, :, ::97] = 1
    scans[1].data_k[1, 0, 1000:1700] = scans[1].data_k[2, :, ::97] = scans[2].data_k[0, 1] = 1e4
    scans[2].weight[0, 1] = 0
    job = season.write(tmp_path, scans)
    hours, found = run_maps(job)["hours"], product(job)
    assert found.hits.sum(axis=(1, 2)).tolist() == [60000 - 700 - 52, 60000 - 5000 - 52]
    assert hours["used"]["hours"] == pytest.approx(found.hits.sum() / 2 / 50 / 3600)
    assert hours["total"] == pytest.approx(1200 / 3600)
    assert all(chi2(found, season.truth(found), plane) < 1.3 for plane in (0, 1))


def test_splits_are_independent_and_their_null_test_can_fail(tmp_path):
    season = Season([blob(1.5)], n_scans=6, seconds=50)
    job, scans = season.write(tmp_path), season.scans()
    splits = run_maps(job, 'map.splits=["half", "odd-even", "elevation", "day-night", "feed", "feed-half"]')["splits"]
    assert all(0.75 < split["chi2"] < 1.3 for split in splits.values())
    assert list(splits["feed"]["parts"]) == ["1", "4", "7"] and list(splits["feed-half"]["parts"])[:3] == [
        "1a",
        "1b",
        "4a",
    ]
    hits = product(job).hits
    for name, split in splits.items():
        assert np.array_equal(
            sum(product(job, f"splits/continuum-{name}-{part}").hits for part in split["parts"]), hits
        )

    # The scans are at 0 h and 12 h UTC in turn: afternoon and night at the site. Their elevations go round in threes.
    parts = {"half-a": [0, 1, 2], "odd-even-b": [1, 3, 5], "day-night-a": [0, 2, 4], "elevation-b": [2, 4, 5]}
    place = [f"map.{setting}" for setting in ("center_deg=[82.9,12.3]", "size_deg=[1.8,1.8]")]
    place.append("destriper.noise_draws=1")
    run_maps(job, 'map.splits=["half", "odd-even", "elevation", "day-night"]', *place)
    for name, members in parts.items():
        part = product(job, f"splits/continuum-{name}")
        alone = mapped(tmp_path / name, season, *place, scans=[scans[index] for index in members])
        assert np.nanmax(np.abs(part.map - alone.map) * np.sqrt(alone.weight)) < 0.01

    for scan in scans[:3]:
        scan.data_k[:] += blob(0.3, 10, -10, 10)(*astrometry.offsets_deg(scan.ra_deg, scan.dec_deg, 82.9, 12.3), 30)[
            :, None
        ]
    summary = run_maps(season.write(tmp_path, scans), "map.splits=half", inputs="variable")
    assert summary["splits"]["half"]["chi2"] > 2 and any("fails its null" in each for each in summary["warnings"])


def test_white_planes_are_binned_and_a_drifting_one_is_destriped(tmp_path):
    season = Season(
        [lambda east, north, ghz: blob(0.5)(east, north, 30) * (28 < ghz < 29)], n_bands=8, knee_hz=0, zenith_k=0
    )
    scans = season.scans()
    scans[1].data_k[2, 5] += np.linspace(-0.2, 0.2, 5000)
    job = season.write(tmp_path, scans, science="lim")
    summary, found = run_maps(job, "map.splits=odd-even"), product(job, "cube")
    assert summary["planes"]["binned"] == [plane != 5 for plane in range(8)]
    truth = season.truth(found)
    assert found.wcs.spectral.pixel_to_world(np.nanargmax(np.nanmax(found.map, axis=(1, 2)))).to_value("GHz") == 28.5
    assert np.nanmean((found.map - truth) ** 2 * found.weight) == pytest.approx(1, abs=0.06)
    assert chi2(found, truth, 5) < 1.2 and summary["splits"]["odd-even"]["chi2"] == pytest.approx(1, abs=0.08)


def test_the_four_terms_are_mapped_by_rising_frequency(tmp_path):
    season = Season([blob(1.0, 8)], n_bands=2, zenith_k=0)
    scans = season.scans()
    for scan in scans:
        falling = scan.data_k[:, ::-1] * [[2], [1]]
        scan.frequency_ghz, scan.band_sideband = scan.frequency_ghz[::-1], 1 - scan.band_sideband
        scan.continuum_k, scan.gain, scan.slope_k_per_ghz = falling, falling / 450, -0.01 * falling
    job = season.write(tmp_path, scans)
    run_maps(job, "map.terms=true")
    for term, scale in {"continuum": 1, "gain": 0.1, "slope": -0.01}.items():
        found = product(job, f"terms/{term}")
        assert found.frequency_ghz.tolist() == [28, 32] and found.unit == ("K/GHz" if term == "slope" else "K")
        amplitudes = [fit(found, season.truth(found), plane)[0] for plane in (0, 1)]
        assert amplitudes == pytest.approx([scale, 2 * scale], rel=0.02)
    assert np.nanmax(np.abs(product(job, "terms/residual").map)) == 0


@pytest.mark.parametrize("shared_k", [0, 0.04])
def test_spectral_index_and_its_errors_even_if_the_bands_share_noise(tmp_path, shared_k):
    season = Season([blob(0.6, 14, -12, 0, index=-2.1), blob(0.6, 14, 16, 0, index=1.5)], n_bands=4, white_k=0.02)
    scans = season.scans()
    for index, scan in enumerate(scans):
        scan.data_k[:] += shared_k * np.random.default_rng(index).standard_normal((3, 1, 5000))
    job = season.write(tmp_path, scans)
    run_maps(job, "map.spectral_index=true")
    found, truth = product(job, "spectral-index"), season.truth(product(job))
    fitted = (found.weight[0] > 0) & (truth[0] > 0.05)
    true_index = np.polyfit(np.log([27, 29, 31, 33]), np.log(truth[:, fitted]), 1)[0]
    assert fitted.sum() > 200 and np.isnan(found.map[0][truth[0] < 1e-3]).mean() > 0.99
    assert 0.7 < np.mean((found.map[0][fitted] - true_index) ** 2 * found.weight[0][fitted]) < 1.4


def test_healpix_holds_the_sky_at_its_pixels(tmp_path):
    from astropy_healpix import healpix_to_lonlat

    season = Season([blob(1.0, 12)])
    found = mapped(tmp_path, season, "map.projection=healpix", "map.frame=galactic")
    assert (found.header["NSIDE"], found.header["COORDSYS"], found.hits.sum()) == (2048, "G", 60000)
    ra, dec = astrometry.galactic_to_icrs(
        *(each.deg for each in healpix_to_lonlat(found.healpix_pixels, 2048, order="nested"))
    )
    truth = season.brightness(*astrometry.offsets_deg(ra, dec, *season.center_deg))[0]
    assert np.polyfit(truth, found.map[0], 1)[0] == pytest.approx(0.99, abs=0.015)


@pytest.mark.parametrize("overrides", [["map.frame=galactic"], ["map.projection=car"], ["map.center_deg=[0.1, 60]"]])
def test_the_default_extent_holds_every_sample_of_a_field_across_zero_hours(tmp_path, overrides):
    season = Season([blob(2.0)], center_deg=(359.9, 60.0), n_scans=2)
    found = mapped(tmp_path, season, *overrides)
    assert found.hits.sum() == 30000 and max(found.map.shape) < 65
    assert centroid_arcmin(found, season.center_deg) == pytest.approx([3.3, -2.6], abs=0.1)


def test_a_map_follows_jupiter(tmp_path):
    season = Season([blob(2.0, east_arcmin=0, north_arcmin=0)])
    scans = season.scans()
    for scan in scans:
        offsets = astrometry.offsets_deg(scan.ra_deg, scan.dec_deg, *season.center_deg)
        scan.ra_deg, scan.dec_deg = astrometry.displaced(*astrometry.body_icrs("jupiter", scan.mjd, SITE)[:2], *offsets)
        scan.record.source = "Jupiter"
        for unit, ra, dec in zip(scan.record.units, scan.ra_deg, scan.dec_deg, strict=True):
            unit.ra_deg, unit.dec_deg = ra[0], dec[0]
    found = mapped(tmp_path, season, scans=scans)
    season.center_deg = tuple(map(float, astrometry.body_icrs("jupiter", scans[0].record.mjd_middle, SITE)[:2]))
    assert (
        found.header["TRACKED"] == "jupiter"
        and astrometry.separation_deg(*season.center_deg, *astrometry.body_icrs("jupiter", scans[-1].mjd[0], SITE)[:2])
        > 0.2
    )
    assert fit(found, season.truth(found))[0] == pytest.approx(1, abs=0.02)
    assert centroid_arcmin(found, season.center_deg) == pytest.approx([0, 0], abs=0.1)
    fixed = run_maps(tmp_path / "job.toml", f"map.center_deg={list(season.center_deg)}")
    assert fixed["grid"]["track"] is None and any('map.track = "jupiter"' in each for each in fixed["warnings"])


def test_dated_corrections_undo_a_drifting_flux_scale_and_a_pointing_offset(tmp_path):
    season = Season([blob(2.0)], n_bands=2, feeds=(1, 4), zenith_k=0)
    scans = season.scans()
    for index, scan in enumerate(scans):
        scan.data_k[0] /= np.array([[1 + 0.2 * index], [0.8]])
        az, el = astrometry.icrs_to_horizontal(scan.ra_deg, scan.dec_deg, scan.mjd, SITE)
        scan.az_deg, scan.el_deg = astrometry.displaced(az, el, np.array([[0], [-2 / 60]]), np.array([[0], [1.5 / 60]]))
        scan.ra_deg, scan.dec_deg = astrometry.horizontal_to_icrs(scan.az_deg, scan.el_deg, scan.mjd, SITE)
    job = season.write(tmp_path, scans)
    dates = [scans[0].record.mjd_middle, scans[3].record.mjd_middle]
    entries = [Correction(mjd, 1, [28, 32], [factor, 0.8]) for mjd, factor in zip(dates, (1.0, 1.6), strict=True)]
    write_corrections(tmp_path / "fix.json", entries)
    run_maps(job, "map.corrections=fix.json")
    assert fit(product(job), season.truth(product(job)), 1)[0] < 0.9

    write_corrections(tmp_path / "fix.json", [*entries, Correction(dates[0] - 30, 4, offset_arcmin=[2, -1.5])])
    run_maps(job, "map.corrections=fix.json")
    found = product(job)
    assert [fit(found, season.truth(found), plane)[0] for plane in (0, 1)] == pytest.approx([1, 1], abs=0.02)
    assert centroid_arcmin(found, season.center_deg) == pytest.approx([3.3, -2.6], abs=0.1)
