"""The quick mode of `hpcsep paper`. Its few trials on coarse channels allow only wide limits."""

import json
import math

import pytest

from hpcsep.errors import JobError
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.studies.paper import table_one
from hpcsep.studies.paper.bench import Bench
from hpcsep.studies.paper.run import EXPERIMENTS, reproduce
from tests.support import DATABASE, hpcsep, needs_shared

pytestmark = pytest.mark.slow


def read_rows(directory):
    experiments = json.loads((directory / "results.json").read_text())["experiments"]
    return {each["name"]: {row["key"]: row["value"] for row in each["rows"]} for each in experiments}


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    reproduce(Bench(folder, quick=True), Team(), Progress())
    return folder


@pytest.fixture(scope="module")
def found(directory):
    return read_rows(directory)


def test_every_experiment_leaves_its_rows_and_figures_and_no_scratch(directory, found):
    assert list(found) == list(EXPERIMENTS)
    assert all(math.isfinite(value) for rows in found.values() for value in rows.values())
    table = (directory / "results.md").read_text()
    figures = [path.name for path in directory.iterdir() if not path.name.startswith("results.")]
    assert len(figures) == 13
    assert all(f"]({name})" in table for name in figures)
    assert "All scans are simulated" in table


def test_the_command_on_two_ranks_gives_the_same_values(found, tmp_path):
    hpcsep("paper", tmp_path, "--quick", "--only", "weather", ranks=2)
    assert read_rows(tmp_path)["weather"] == pytest.approx(found["weather"], rel=1e-4)


def test_the_fitted_prior_is_the_one_put_in(found):
    assert found["noise"]["slope"] == pytest.approx(-1, abs=0.1)
    assert found["noise"]["channel_knee"] == pytest.approx(1, rel=0.2)
    assert 0.98 < found["noise"]["cosine"] < 0.998


def test_the_correct_prior_is_unbiased_uncorrelated_and_least_noisy(found):
    def by_prior(statistic):
        return [found["table-1"][f"correct_tsys_{prior}_prior_{statistic}"] for prior in ("no", "correct", "strict")]

    assert by_prior("amplitude") == pytest.approx([100] * 3, abs=1.5)
    assert by_prior("correlation") == pytest.approx([-32, 0, 30], abs=5)
    assert by_prior("error")[1] < 0.9 * min(by_prior("error")[::2])


def test_jupiter_stays_in_the_continuum_unless_tsys_is_wrong(found):
    jupiter = found["jupiter"]
    assert jupiter["prior_peak"] == pytest.approx(2, rel=0.03)
    assert jupiter["prior_residual"] < 1 < jupiter["wrong_tsys_residual"]
    assert jupiter["prior_noise"] < 0.8 * jupiter["no_prior_noise"]


def test_the_joint_fit_takes_out_what_the_linear_one_leaves(found):
    assert found["weather"]["joint_chi2"] < 1.5 < 20 < found["weather"]["linear_chi2"]
    assert abs(found["cmb"]["joint_leak"]) < found["cmb"]["linear_leak"] / 3


def test_separation_beats_the_destriper_alone_and_sharing_beats_that(found):
    galactic, shared = found["galactic"], found["shared-gain"]
    assert galactic["none_error"] > 2 * galactic["band_error"] > 3 * galactic["auto_error"]
    assert galactic["auto_5"] > galactic["band_5"] > 5
    for share in ("0", "0.1", "0.5", "1"):
        assert shared[f"auto_{share}"] < 1.05 * min(1, shared[f"feed_{share}"])


def test_the_stored_errors_of_tsys_are_the_true_ones(found):
    tsys = found["tsys"]
    assert 0.7 < tsys["scatter"] / math.hypot(tsys["vane_noise"], tsys["sky_noise"]) < 2


def test_self_calibration_restores_the_signal(found):
    rows = found["self-calibration"]
    assert rows["off"] < 94
    assert rows["on_2"] == pytest.approx(100, abs=2)
    assert abs(rows["bias"]) < 1
    assert rows["noise"] < 3


def test_the_atmosphere_prior_keeps_more_co(found):
    assert found["atmosphere"]["loss_ratio"] < 0.7
    assert found["atmosphere"]["noise"] < 100 * (math.sqrt(16 / 8) - 1)  # at most 8 more of the 16 planes' modes


@needs_shared
def test_table_one_on_the_real_tsys_agrees_with_its_closed_form(tmp_path):
    bench = Bench(tmp_path, DATABASE)
    trials = [table_one.measure(bench, trial).statistics for trial in range(4)]
    errors_k = [sum(each["correct", "error", prior] for each in trials) / 4 for prior in ("no", "correct", "strict")]
    assert errors_k == pytest.approx([0.056, 0.047, 0.070], rel=0.03)


@pytest.mark.parametrize(("database", "only", "message"), [(None, ["jupitre"], "jupiter"), ("absent.h5", [], "absent")])
def test_a_wrong_call_writes_nothing(tmp_path, database, only, message):
    with pytest.raises(JobError, match=message):
        reproduce(Bench(tmp_path / "out", database and tmp_path / database, True), Team(), Progress(), only)
    assert not list(tmp_path.iterdir())
