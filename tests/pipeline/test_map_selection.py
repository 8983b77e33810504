"""What goes into a map, what is left out on record, and what is refused."""

import json
from copy import deepcopy
from dataclasses import replace
from typing import get_args

import h5py
import numpy as np
import pytest

from hpcsep.errors import HpcsepError, JobError
from hpcsep.instruments.comap.telescope import SITE
from hpcsep.job import load_job
from hpcsep.job.map_settings import Cuts, Split
from hpcsep.model.records import UnitRecord
from hpcsep.numerics import astrometry
from hpcsep.pipeline.mapping import check_fits, forecast
from hpcsep.pipeline.mapping.cuts import CUTS
from hpcsep.pipeline.mapping.selection import select
from hpcsep.pipeline.mapping.splits import TWO_WAY_SPLITS
from tests.mapmaking.synthetic import Season, product, run_maps

pytestmark = pytest.mark.slow

SMALL = Season(n_scans=3, feeds=(1, 4), n_bands=2, seconds=36, throw_deg=0.2, center_deg=(150.0, 60.0))
UNIT_HOURS = 0.01


def near(body):
    def move(unit, record):
        ra, dec, _ = astrometry.body_icrs(body, record.mjd_middle, SITE)
        assert astrometry.icrs_to_horizontal(ra, dec, record.mjd_middle, SITE)[1] > 0
        unit.ra_deg, unit.dec_deg = float(ra), float(dec) + 5

    return move


@pytest.mark.parametrize(
    ("setting", "cause", "scan", "spoil", "share"),
    [
        ("elevation_deg=[35,65]", "elevation", 0, {"el_deg": 20}, 1),
        ("min_sun_deg=40", "Sun", 0, near("sun"), 1),
        ("min_moon_deg=10", "Moon", 1, near("moon"), 1),
        ("max_tsys_k=65", "Tsys", 0, {"tsys_k": [45.0, 149.0]}, 0.5),
        ("max_weather_k=0.5", "weather", 0, {"weather_k": 2}, 1),
        ("max_fit_chi2=2", "fit quality", 0, {"fit_chi2": 7}, 1),
        ("min_gain_information=1", "gain information", 0, {"gain_information": [0.1, 0.2]}, 1),
    ],
)
def test_a_cut_warns_until_it_is_set_and_then_drops_only_its_data(tmp_path, setting, cause, scan, spoil, share):
    scans = SMALL.scans()
    record = scans[scan].record
    spoil(record.units[1], record) if callable(spoil) else vars(record.units[1]).update(spoil)
    job, place = SMALL.write(tmp_path, scans), ["map.center_deg=[150,60]", "map.size_deg=[1,1]"]
    summary = run_maps(job, *place)
    assert [(cut["cause"], cut["hours"]) for cut in summary["unset_cuts"]] == [
        (cause, pytest.approx(share * UNIT_HOURS))
    ]
    assert len(summary["warnings"]) == 1 and f"cuts.{setting.partition('=')[0]}" in summary["warnings"][0]
    assert product(job).hits.sum() == 12 * 1800

    summary = run_maps(job, *place, f"cuts.{setting}")
    assert summary["hours"]["lost"].keys() == {f"cut: {cause}"} and not summary["warnings"]
    assert summary["hours"]["lost"][f"cut: {cause}"]["by_feed"] == {"4": pytest.approx(share * UNIT_HOURS)}
    assert summary["hours"]["total"] == pytest.approx(6 * UNIT_HOURS)
    assert product(job).hits.sum(axis=(1, 2)).tolist() == [(6 - int(share)) * 1800, 5 * 1800]


def test_every_cut_and_split_of_the_job_file_has_its_rule():
    assert {cut.key for cut in CUTS} | {"min", "max", "table"} == set(Cuts.model_fields)
    assert {*TWO_WAY_SPLITS, "feed", "saddlebag", "feed-half", "left-right"} == set(get_args(Split))


def test_comaps_usual_cuts_leave_other_telescopes_alone(tmp_path):
    job, records = SMALL.write(tmp_path, []), [scan.record for scan in SMALL.scans()]
    for record in records:
        record.instrument, record.site, record.seconds = "another", SITE, 5
        vars(record.units[0]).update(el_deg=20, gain_information=[0.0, 0.0], separation_skipped="too few channels")
    selection = select(load_job(job, ["cuts.min_gain_information=1"]), records)
    assert selection.unit_scan.size == 6 and not selection.unset_cuts
    assert select(load_job(job, ["cuts.elevation_deg=[30,90]"]), records).unit_scan.size == 3


def test_sixteen_sidebands_keep_their_own_flags_and_cuts(tmp_path):
    season = replace(SMALL, n_bands=16, most_sidebands=16, feeds=(21, 3999))
    scans = season.scans()
    scans[0].flags[0, 15, :600] = 1
    scans[1].record.units[1].tsys_k[11] = 200
    job = season.write(tmp_path, scans)
    summary = run_maps(job, "cuts.max_tsys_k=65", "destriper.noise_draws=0")
    assert (6 * 1800 - product(job).hits.sum(axis=(1, 2))).tolist() == [0] * 11 + [1800, 0, 0, 0, 600]
    assert {cause: lost["by_feed"] for cause, lost in summary["hours"]["lost"].items()} == {
        "cut: Tsys": {"3999": pytest.approx(UNIT_HOURS / 16)},
        "flagged": {"21": pytest.approx(UNIT_HOURS / 48)},
    }


def test_many_feeds_each_get_their_own_parts(tmp_path):
    season = replace(SMALL, n_scans=2, feeds=(*range(1, 71), *range(1001, 1071)))
    job = load_job(season.write(tmp_path, []), ['map.splits=["feed", "feed-half"]'])
    selection = select(job, [scan.record for scan in season.scans()])
    by_feed, by_half = (np.array(list(split.parts))[split.unit_part].tolist() for split in selection.splits)
    assert by_feed == [str(feed) for feed in selection.unit_feed]
    assert by_half == [feed + "ab"[scan] for feed, scan in zip(by_feed, selection.unit_scan, strict=True)]


def test_a_burst_is_left_out_of_the_map_and_its_splits_on_record(tmp_path):
    scans = SMALL.scans()
    scans[1].data_k[:, 0, 500:650] += 3 * np.sin(np.pi * np.arange(150) / 50) ** 2
    job = SMALL.write(tmp_path, scans)
    hours = run_maps(job, 'map.splits=["odd-even"]')["hours"]
    lost = 6 * 1800 - product(job).hits.sum(axis=(1, 2))
    assert 300 <= lost[0] <= 500 and lost[1] == 0
    assert hours["lost"]["outliers"]["hours"] == pytest.approx(lost[0] / 2 / 50 / 3600)
    assert hours["total"] == pytest.approx(6 * UNIT_HOURS)
    assert product(job, "splits/continuum-odd-even-b").hits[0].sum() == 2 * 1800 - lost[0]
    assert not run_maps(job, "destriper.reject_outliers=false")["hours"]["lost"]


def test_short_scans_failed_units_and_samples_off_the_grid_add_up(tmp_path):
    scans = SMALL.scans()
    scans[0].record.seconds = 18
    scans[1].record.units.insert(1, UnitRecord(2, failure="no vane", cause="vane"))
    job = SMALL.write(tmp_path, scans)
    summary = run_maps(job, "map.size_deg=[0.3,0.3]", "map.center_deg=[150,60]")
    hours, on_grid = summary["hours"], product(job).hits[0].sum() / 50 / 3600
    lost = {cause: account["hours"] for cause, account in hours["lost"].items()}
    assert lost == pytest.approx({"cut: short scan": 0.01, "failed: vane": 0.01, "off the grid": 0.04 - on_grid})
    assert hours["used"]["hours"] == pytest.approx(on_grid) and "off the grid" in summary["warnings"][0]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["cuts.min_scan_seconds=60"], r"cut: short scan: 0.06 h. Loosen"),
        (["map.center_deg=[330,-60]", "map.size_deg=[1,1]"], "off the grid: 0.06 h.*map.center_deg"),
    ],
)
def test_no_usable_data_is_an_error_that_says_why(tmp_path, overrides, words):
    with pytest.raises(HpcsepError, match=words) as caught:
        run_maps(SMALL.write(tmp_path), *overrides)
    assert caught.value.exit_status == 1 and not (tmp_path / "out" / "maps").exists()


def overwrite(name, value):
    def damage(path):
        with h5py.File(path, "r+") as file:
            file[name][0] = value

    return damage


def drop_flags(path):
    with h5py.File(path, "r+") as file:
        del file["flags"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(path.read_bytes()[:50_000]),
        drop_flags,
        overwrite("weight", np.nan),
        overwrite("ra_deg", np.inf),
        overwrite("feeds", 9),
        overwrite("data_k", np.nan),
        overwrite("data_k", 0),
    ],
)
def test_a_damaged_file_is_left_out_on_record_until_it_is_mended(tmp_path, damage):
    job, records = SMALL.write(tmp_path), [scan.record for scan in SMALL.scans()]
    damage(tmp_path / "out" / records[1].level2)
    summary = run_maps(job, records=records)
    assert summary["hours"]["lost"]["unreadable Level 2"]["hours"] == pytest.approx(2 * UNIT_HOURS)
    assert "scan-1.h5" in summary["warnings"][0] and product(job).hits[0].sum() == 4 * 1800
    SMALL.write(tmp_path)
    assert run_maps(job, records=records)["unreadable"]["count"] == 0 and product(job).hits[0].sum() == 6 * 1800


def test_an_empty_band_and_an_empty_part_are_blank_and_warned_of(tmp_path):
    scan = SMALL.scans()[0]
    scan.weight[:, 1] = 0
    job = SMALL.write(tmp_path, [scan])
    warnings = " ".join(run_maps(job, "map.splits=half")["warnings"])
    assert "1 of the 2 planes hold no data" in warnings and "half has no null test" in warnings
    assert np.isnan(product(job).map[1]).all() and not product(job, "splits/continuum-half-b").weight.any()


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["map.size_deg=[300,100]", "map.pixel_arcmin=0.1"], "180,000 × 60,000 pixels .* beyond the limits"),
        (["map.size_deg=[100,100]", "map.pixel_arcmin=1", "map.memory_gb=1"], r"needs [\d.]+ GB .* budget is 1 GB"),
        (["map.size_deg=[40,40]", "map.center_deg=[0,80]"], "pole"),
        (["map.projection=healpix", "bands.width_ghz=0.0078125"], "998 planes"),
        (["map.spectral_index=true", "bands.width_ghz=8"], "2 to 64 bands"),
    ],
)
def test_a_map_that_cannot_be_made_is_refused_before_any_data(tmp_path, overrides, words):
    with pytest.raises(JobError, match=words):
        check_fits(load_job(SMALL.write(tmp_path, []), overrides), 1)


def test_data_that_make_the_map_too_large_are_refused(tmp_path):
    far = Season(n_scans=2, feeds=(1,), n_bands=2, seconds=36, center_deg=(330.0, -50.0)).scans()[1]
    job = SMALL.write(tmp_path, [SMALL.scans()[0], far])
    with pytest.raises(JobError, match="beyond the limits"):
        run_maps(job, "map.pixel_arcmin=0.05")
    with pytest.raises(JobError, match="too far apart"):
        run_maps(job, "map.projection=tan", "map.center_deg=[150,60]")


def test_the_forecast_follows_the_ranks_and_the_files(tmp_path):
    job, settings = SMALL.write(tmp_path), ["map.size_deg=[3,3]", "map.splits=half"]
    written = sum(entry["bytes"] for entry in run_maps(job, *settings)["files"])
    assert forecast(load_job(job, settings), 1, 10800).disk_bytes == pytest.approx(written, rel=0.1)
    cube = load_job(job, ["bands.width_ghz=0.03125", "map.memory_gb=2"])
    few, many = (forecast(cube, ranks, 3 * 10**10) for ranks in (100, 2000))
    assert many.memory_bytes < few.memory_bytes <= 2e9 and few.scratch_bytes > many.scratch_bytes


def test_every_unit_of_many_scans_goes_to_one_rank_in_even_shares(tmp_path):
    pattern, rng = SMALL.scans()[0].record, np.random.default_rng(0)
    records = [deepcopy(pattern) for _ in range(500)]
    for index, record in enumerate(records):
        record.level2, record.n_samples = str(index), int(rng.integers(1000, 20000))
    selection = select(load_job(SMALL.write(tmp_path, [])), records)
    shares = [selection.share(rank, 7) for rank in range(7)]
    taken = sorted((int(scan.level2), feed) for share in shares for scan in share for feed in scan.feeds)
    assert taken == [(index, feed) for index in range(500) for feed in (1, 4)]
    assert np.ptp([sum(scan.n_samples * scan.feeds.size for scan in share) for share in shares]) < 40000


@pytest.mark.parametrize("content", [None, "{}", {"corrections": [{"mjd": 1, "feed": 1, "flux_factor": [1.0]}]}])
def test_a_wrong_file_of_corrections_is_named(tmp_path, content):
    if content:
        text = content if isinstance(content, str) else json.dumps({"format": "hpcsep-corrections"} | content)
        (tmp_path / "fix.json").write_text(text)
    with pytest.raises(JobError, match=r"fix\.json"):
        check_fits(load_job(SMALL.write(tmp_path, []), ["map.corrections=fix.json"]), 1)


@pytest.mark.parametrize(("n_scans", "is_loose"), [(1, True), (3, False)])
def test_a_gradient_that_one_scan_angle_cannot_tell_from_airmass_is_warned_of(tmp_path, n_scans, is_loose):
    summary = run_maps(SMALL.write(tmp_path, SMALL.scans()[:n_scans]))
    assert any("gradient" in warning for warning in summary["warnings"]) == is_loose


def test_a_map_of_several_fields_is_warned_of_unless_the_job_chose_them(tmp_path):
    scans = SMALL.scans()
    for scan, source in zip(scans, ("co2", "co2f", "co6"), strict=True):
        scan.record.source = source
    job, records = SMALL.write(tmp_path, scans), [scan.record for scan in scans]
    assert "mixes the sources co2, co2f, co6" in run_maps(job)["warnings"][-1]
    assert not select(load_job(job, ["input.sources=*"]), records).field.mixed
    assert not select(load_job(job), records[:2]).field.mixed
