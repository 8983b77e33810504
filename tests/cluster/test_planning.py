"""Forecasts of time are checked by benchmarks/season.py, as is memory at a larger size."""

import json
from dataclasses import replace

import pytest

from hpcsep.cluster.plan import make_plan, stage_allocations
from hpcsep.cluster.wording import plan_lines
from hpcsep.errors import JobError
from hpcsep.instruments.comap import power
from hpcsep.job import load_job
from hpcsep.model.records import UnitRecord
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.season import survey
from hpcsep.store import catalogue
from hpcsep.store.usage import read_usage
from tests.pipeline.interrupting import run_here
from tests.pipeline.synthetic_season import SCAN_SAMPLES, catalogued_season, finish
from tests.simulated import simulate
from tests.support import hpcsep

pytestmark = pytest.mark.slow


def plan(job_file, *overrides, ranks=None):
    return make_plan(survey(load_job(job_file, overrides), Team(), Progress()), ranks).to_json()


@pytest.fixture(scope="module")
def season(tmp_path_factory):
    return catalogued_season(tmp_path_factory.mktemp("season"), 300)


def plan_with(season, *overrides):
    return make_plan(replace(season, job=load_job(season.job.path, overrides))).to_json()


def test_the_plan_reads_only_metadata_and_only_once(tmp_path, monkeypatch):
    job = simulate(tmp_path, observations=2).job
    (tmp_path / "level1" / "comap-0020009-broken.hd5").write_text("not HDF5")
    monkeypatch.setattr(power.PowerReader, "__init__", None)
    found = plan(job, "input.feeds=2", "input.obsids=[20002, 20009]")
    assert (found["selected"]["files"], found["selected"]["units"]) == (1, 2)
    assert found["fields"]["field1"]["hours"] == pytest.approx(80 / 3600, rel=0.05)
    assert [(each["cause"], each["units"]) for each in found["left_out"]] == [("obsid", 4), ("feed", 2)]
    assert "comap-0020009-broken.hd5" in "\n".join(plan_lines(found)).partition("Unusable")[2]
    monkeypatch.setattr(catalogue, "describe", None)
    assert plan(job)["selected"]["units"] == 8
    with pytest.raises(JobError, match="matches no data"):
        plan(job, "input.obsids=[1, 2]")


@pytest.mark.parametrize("science", ["galactic", "lim"])
def test_disk_is_forecast_within_30_percent(tmp_path, science):
    job = simulate(tmp_path, science=science, channels=128).job
    forecast = plan(job, "map.splits=half")["forecast"]["stages"]
    run_here(job, tmp_path / "out", "map.splits=half")
    for stage, folder in (("reduce", "level2"), ("map", "maps")):
        written = sum(path.stat().st_size for path in (tmp_path / "out" / folder).rglob("*") if path.is_file())
        assert forecast[stage]["disk_bytes"] == pytest.approx(written, rel=0.3)
    assert plan(job)["pending"]["units"] == 0


def test_memory_is_forecast_within_30_percent(tmp_path):
    job = simulate(tmp_path, feeds=[1], scans=1, scan_seconds=60, channels=1024, compress=True).job
    forecast = json.loads(hpcsep("plan", job, "--json").stdout)["forecast"]["stages"]["reduce"]
    run_here(job, tmp_path / "warm")  # compiling the kernels takes more
    hpcsep("reduce", job)
    measured = read_usage(tmp_path / "out")["reduce"]["peak_memory_bytes"]
    assert forecast["peak_memory_bytes"] == pytest.approx(measured, rel=0.3)


def test_hours_add_up_by_field(season):
    found = plan_with(season)
    assert {name: each["hours"] for name, each in found["fields"].items()} == dict.fromkeys(
        ("co2", "co6", "co7"), pytest.approx(100 * 20 * SCAN_SAMPLES / 50 / 3600)
    )
    assert found["selected"]["raw_bytes"] == 300 * 20 * 19 * SCAN_SAMPLES * 4096 * 4
    assert "15.9 TB" in "\n".join(plan_lines(found))


@pytest.mark.parametrize("overrides", [(), ("science=lim",), ("slurm.memory_gb=1.5",), ("slurm.ranks_per_node=12",)])
def test_the_suggested_allocation_holds_the_forecast(season, overrides):
    found = plan_with(season, *overrides)
    assert not [warning for warning in found["warnings"] if "free" not in warning]
    for stage in ("reduce", "map"):
        given, needs = found["allocation"][stage], found["forecast"]["stages"][stage]
        assert given["ranks"] > 1
        assert given["ranks"] % (given["ranks_per_node"] or 1) == 0
        assert needs["peak_memory_bytes"] <= 1e9 * given["memory_gb"] <= 5e9
        assert needs["wall_seconds"] < 30 * given["minutes"]


def test_an_array_divides_the_ranks_but_not_the_cost(season):
    whole, divided = (plan_with(season, f"slurm.array={tasks}") for tasks in (1, 4))
    assert divided["allocation"]["reduce"]["ranks"] == pytest.approx(whole["allocation"]["reduce"]["ranks"] / 4, abs=1)
    assert divided["forecast"]["core_hours"] == pytest.approx(whole["forecast"]["core_hours"], rel=0.01)


@pytest.mark.parametrize("tasks", [1, 4])
def test_a_slow_file_system_sets_the_pace(season, tasks):
    found = plan_with(season, "slurm.read_gb_per_s=1", "slurm.ranks=500", f"slurm.array={tasks}")
    assert 0.6 < found["forecast"]["stages"]["reduce"]["wall_seconds"] / (found["selected"]["raw_bytes"] / 1e9) < 0.75


def test_any_amount_of_data_is_queued_but_not_a_grid_that_cannot_fit(season):
    small = ["slurm.ranks=2", "slurm.memory_gb=2"]
    assert stage_allocations(load_job(season.job.path, small), ["map"], Team(), Progress())["map"].memory_gb == 2
    job = load_job(season.job.path, [*small, "map.size_deg=100", "map.pixel_arcmin=1"])
    with pytest.raises(JobError, match=r"needs [0-9.]+ GB on a rank.*budget is 2 GB"):
        stage_allocations(job, ["reduce", "map"], Team(), Progress())


@pytest.mark.parametrize("science", ["galactic", "lim"])
def test_a_map_beyond_its_memory_is_warned_of_and_waits_for_a_slow_disk(season, science):
    def map_of(*settings):
        found = plan_with(season, f"science={science}", "slurm.ranks=4", "slurm.read_gb_per_s=1", *settings)
        return found["forecast"]["stages"]["map"]["wall_seconds"], "scratch" in " ".join(found["warnings"])

    roomy, tight, on_nodes = (
        map_of(*settings)
        for settings in (["map.memory_gb=500"], ["map.memory_gb=2"], ["map.memory_gb=2", "map.scratch=/local"])
    )
    assert [each[1] for each in (roomy, tight, on_nodes)] == [False, True, True]
    assert roomy[0] < on_nodes[0] < 2 * roomy[0] and tight[0] > 2 * on_nodes[0]


def test_finished_work_costs_no_more_time(tmp_path):
    season = catalogued_season(tmp_path, 4)
    before = make_plan(season, 1).to_json()["forecast"]["stages"]["reduce"]
    finish(season, season.selection.work[:3], UnitRecord(0))
    after = make_plan(season, 1).to_json()["forecast"]["stages"]["reduce"]
    assert after["core_hours"] == pytest.approx(before["core_hours"] / 4, rel=0.05)
    assert after["disk_bytes"] == before["disk_bytes"]
