"""The shipped templates, through a real sbatch and srun."""

import json
import shutil
import sys
from pathlib import Path

import pytest

from tests.pipeline.interrupting import map_difference, run_here
from tests.pipeline.reducing import look
from tests.simulated import simulate
from tests.support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.slurm]

HPCSEP = [sys.executable, "-m", "hpcsep"]
OPEN_MPI = {"MPI4PY_LIBMPI": "libmpi.so.40"}
VENDOR = "import mpi4py; mpi4py.rc(initialize=False); from mpi4py import MPI; print(MPI.get_vendor()[0])"
AWKWARD = 'it\'s "$(touch oops)" %j #1 é'


def library(cluster, name, plugin):
    """The variables that choose an MPI library. The test is skipped if that, or srun's plugin, is missing."""
    cluster.require_plugin(plugin)
    variables = OPEN_MPI if name == "Open MPI" else {}
    found = cluster.run(sys.executable, "-c", VENDOR, status=None, **variables).stdout.strip()
    if found != name:
        pytest.skip(f"needs {name}, and mpi4py loads {found or 'no library'}")
    return variables


@pytest.fixture(scope="module")
def season(cluster, tmp_path_factory):
    simulation = simulate(tmp_path_factory.mktemp("season"), observations=2)
    run_here(simulation.job, simulation.directory / "reference")
    return simulation.directory


def submit(cluster, job, *settings, command=("submit",), **options):
    return cluster.run(*HPCSEP, *command, job, *(f"--set={each}" for each in settings), **options)


def logs(folder):
    return "\n".join(path.read_text() for path in sorted(Path(folder).rglob("hpcsep-*.log")))


@pytest.fixture(scope="module", autouse=True)
def short_of_time(cluster, season):
    """Queued first, so that the other tests run while it waits for its limit."""
    library(cluster, "MPICH", "pmi2")
    command = json.dumps([sys.executable, str(Path(__file__).with_name("dawdle.py"))])
    settings = ["name=short", "mpi=mpich", "warning_seconds=20", "reduce={time=1, nodes=2, ranks_per_node=1}"]
    settings = ["output.directory=short", *(f"slurm.{each}" for each in (*settings, f"command={command}"))]
    submit(cluster, season / "job.toml", *settings, command=("submit", "--stages=reduce,map"))


@pytest.mark.parametrize(("name", "plugin"), [("MPICH", "pmi2"), ("Open MPI", "pmix")])
def test_ranks_span_nodes_with_the_threads_of_their_allocation(cluster, name, plugin):
    variables = library(cluster, name, plugin)
    assert cluster.run(*HPCSEP, "mpi-plugin", **variables).stdout == f"{plugin}\n"
    srun = ["srun", f"--mpi={plugin}", "--nodes=2", "--ntasks-per-node=1", "--cpus-per-task=2"]
    done = cluster.run(*srun, sys.executable, ROOT / "tests/parallel/programs.py", "describe", **variables)
    found = json.loads(done.stdout)
    assert (found["vendor"], found["total"]) == (name, 2)
    assert len({rank["node"] for rank in found["ranks"]}) == 2
    assert all(rank["pools"] == [2] and rank["numba"] == "2" for rank in found["ranks"])


@pytest.mark.parametrize(
    ("name", "wrong", "right"), [("MPICH", "none", "pmi2"), ("MPICH", "pmix", "pmi2"), ("Open MPI", "none", "pmix")]
)
def test_a_wrong_plugin_is_caught_before_anything_is_written(cluster, season, tmp_path, name, wrong, right):
    run = [*HPCSEP, "run", season / "job.toml", f"--set=output.directory={tmp_path}/out"]
    done = cluster.run("srun", f"--mpi={wrong}", "--nodes=2", *run, status=2, **library(cluster, name, wrong))
    assert done.stderr.count(f"srun --mpi={right}") == 1
    assert not list(tmp_path.iterdir())


def test_submit_runs_every_stage_in_turn_whatever_the_names(cluster, season, tmp_path):
    folder = tmp_path / AWKWARD
    shutil.copytree(season / "level1", folder / "level1")
    shutil.copy(season / "job.toml", folder)
    name = "all 'of' \"it\" #1 $HOME \\"
    submit(cluster, folder / "job.toml", f"slurm.name={name}", "slurm.array=2", "slurm.map.ranks=2")
    stages = ["map", "priors", "reduce", "reduce", "report"]
    assert cluster.finished("all") == [(f"{name}-{stage}", "COMPLETED", 0) for stage in stages], logs(folder)
    assert map_difference(folder / "out", season / "reference") < 0.01
    assert (folder / "out/report/index.html").exists()
    assert len(list(folder.glob("out/slurm/*.log"))) == 5
    assert not list(tmp_path.rglob("oops"))


def test_the_plain_template_runs_by_hand_under_open_mpi(cluster, season, tmp_path):
    (tmp_path / "job.sbatch").write_text(cluster.run(*HPCSEP, "submit", "--template").stdout)
    script = ["job.sbatch", season / "job.toml", f"--set=output.directory={tmp_path}"]
    sbatch = ["sbatch", "--wait", "--ntasks-per-node=1", *script]
    done = cluster.run(*sbatch, folder=tmp_path, status=None, **library(cluster, "Open MPI", "pmix"))
    assert done.returncode == 0, logs(tmp_path)
    assert json.loads((tmp_path / "state/usage/map.json").read_text())["ranks"] == 2
    assert map_difference(tmp_path, season / "reference") < 0.01


def test_the_setup_reaches_the_ranks_where_sbatch_exports_nothing(cluster, season, tmp_path):
    command = json.dumps(["sh", "-c", 'echo "the rank has $FROM_SETUP"'])
    settings = "name=bare", "mpi=mpich", "setup=export FROM_SETUP=it", f"command={command}"
    settings = f"output.directory={tmp_path}", *(f"slurm.{each}" for each in settings)
    submit(cluster, season / "job.toml", *settings, command=("submit", "--stages=report"), SBATCH_EXPORT="NONE")
    assert cluster.finished("bare") == [("bare-report", "COMPLETED", 0)], logs(tmp_path)
    assert "the rank has it" in logs(tmp_path)


def test_a_failed_stage_cancels_the_later_ones(cluster, season, tmp_path):
    submit(cluster, season / "job.toml", f"output.directory={tmp_path}", "slurm.name=failing", "slurm.setup='false'")
    states = {name.removeprefix("failing-"): state for name, state, _ in cluster.finished("failing")}
    assert states == {"priors": "FAILED", "reduce": "CANCELLED", "map": "CANCELLED", "report": "CANCELLED"}


def test_a_script_that_slurm_refuses_leaves_nothing_queued(cluster, season, tmp_path):
    settings = f"output.directory={tmp_path}", "slurm.name=refused", "slurm.map.partition=absent"
    done = submit(cluster, season / "job.toml", *settings, "slurm.sbatch_options=--hold", status=1)
    assert "map.sbatch" in done.stderr
    assert "absent" in done.stderr
    assert [state for _, state, _ in cluster.finished("refused", seconds=10)] == ["CANCELLED"] * 2


def test_the_scaling_template_measures_and_plots(cluster, season, tmp_path):
    settings = f"output.directory={tmp_path}", "slurm.name=scale", "separation.model=none"
    submit(cluster, season / "job.toml", *settings, command=("scaling", "--nodes=1,2", "--submit"))
    assert cluster.finished("scale") == [("scale-scaling", "COMPLETED", 0)], logs(tmp_path)
    points = json.loads((tmp_path / "scaling/scaling.json").read_text())["points"]
    maps = [(each["kind"], each["ranks"], each["feed_hours"] / points[0]["feed_hours"]) for each in points[1::2]]
    assert maps == [("strong", 1, 1), ("strong", 2, 1), ("weak", 1, pytest.approx(0.5, 0.01)), ("weak", 2, 1)]
    assert points[2]["efficiency"] == pytest.approx(points[0]["wall_seconds"] / points[2]["wall_seconds"] / 2)
    assert sorted(path.name for path in (tmp_path / "scaling").iterdir()) == ["scaling.json", "scaling.png"]
    assert not (tmp_path / "level2").exists()


def test_a_job_that_reaches_its_time_limit_requeues_and_finishes(cluster, season):
    (_, map_state, _), (_, reduce_state, restarts) = cluster.finished("short")
    assert (reduce_state, map_state) == ("COMPLETED", "COMPLETED"), logs(season / "short")
    assert restarts >= 1
    assert "Stopped on request" in logs(season / "short")
    assert look(season / "job.toml", "output.directory=short").status["units"]["done"] == 8
    assert map_difference(season / "short", season / "reference") < 0.01
