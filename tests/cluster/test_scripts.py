"""The scripts of `submit`, run by bash with stand-ins for Slurm's commands."""

import os
import signal
import subprocess
import sys
import time
import zipfile

import pytest

from hpcsep.cluster.allocation import stated_allocation
from hpcsep.cluster.plan import stage_allocations
from hpcsep.cluster.sbatch import plain_template, queue_in_turn, stage_scripts, write_scripts
from hpcsep.errors import JobError
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from tests.support import ROOT, program

pytestmark = pytest.mark.slow

AWKWARD = "a b'c\"d $(touch oops) `touch oops` ;\\ #\n#SBATCH --time=1\t\udcff"
# Stand-ins for srun. Each says when it is ready for the signal.
STOPS = "trap 'exit 1' USR1; touch ready; while :; do sleep 0.05; done"
FINISHES = "trap 'exit 0' USR1; touch ready; while :; do sleep 0.05; done"
TOO_SLOW = "trap '' USR1; touch ready; exec sleep 600"


def make_job(folder, table="", *overrides):
    folder.mkdir(exist_ok=True)
    (folder / "job.toml").write_text(f'[input]\nlevel1 = "level1"\n[slurm]\n{table}')
    return load_job(folder / "job.toml", overrides)


def scripts_of(job):
    return stage_scripts(job, stated_allocation(job.slurm))


def directives(script):
    return [line.removeprefix("#SBATCH ") for line in script.splitlines() if line.startswith("#SBATCH")]


def start(folder, script, srun, **variables):
    """Each stand-in leaves its arguments in a file of its name."""
    (folder / "bin").mkdir()
    for name, code in {"srun": srun, "scontrol": "", "module": "", "hpcsep": "echo pmi2"}.items():
        (folder / "bin" / name).write_text(f"#!/bin/bash\nprintf '%s\\0' \"$@\" >>{folder}/{name}\n{code}\n")
        (folder / "bin" / name).chmod(0o755)
    (folder / "script").write_text(script)
    variables = os.environ | {"PATH": f"{folder}/bin:{os.environ['PATH']}", "SLURM_JOB_ID": "7"} | variables
    return subprocess.Popen([program("bash"), "script"], cwd=folder, env=variables)


def arguments(folder, name):
    return os.fsdecode((folder / name).read_bytes()).split("\0")[:-1] if (folder / name).exists() else None


def warn(folder, process):
    while not (folder / "ready").exists():
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(signal.SIGUSR1)
    return process.wait(20)


def test_the_table_becomes_directives(tmp_path):
    table = """
        account = 4711
        partition = "short"
        nodes = 8
        ranks_per_node = 16
        cpus_per_rank = 2
        memory_gb = 4.194304
        time = "1-12"
        array = 5
        sbatch_options = ["--comment=a \\"b\\" #c"]
        map = {ranks = 40, partition = "large", time = 00:04:00}
    """
    found = {stage: set(directives(text)) for stage, text in scripts_of(make_job(tmp_path, table)).items()}
    assert all(each >= {"--account=4711", '"--comment=a \\"b\\" #c"', "--mem-per-cpu=2000M"} for each in found.values())
    assert found["reduce"] >= {"--nodes=8", "--ntasks=128", "--time=1-12:00:00", "--array=0-4", "--partition=short"}
    assert found["priors"] >= {"--nodes=1", "--ntasks=16", "--signal=B:USR1@300"}
    assert found["map"] >= {"--nodes=3", "--ntasks=40", "--partition=large", "--time=00:04:00", "--signal=B:USR1@120"}
    assert found["report"] >= {"--nodes=1", "--ntasks=1", "--ntasks-per-node=1"}
    assert [stage for stage, lines in found.items() if "--array=0-4" in lines] == ["reduce"]


@pytest.mark.parametrize(
    ("given", "minutes"),
    [(90, 90), ("90", 90), ("90:30", 91), ("2:03:00", 123), ("1-2", 1560), ("1-2:03", 1563), ("1-2:03:01", 1564)],
)
def test_times_are_read_as_slurm_reads_them(tmp_path, given, minutes):
    assert make_job(tmp_path, f"time = {given!r}").slurm.time == minutes


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('account = "a\\n#SBATCH --time=1"', "slurm.account.*one line"),
        ('time = "2h"', "slurm.time.*minutes"),
        ("time = 0", "at least a minute"),
        ('mpi = "opnmpi"', "Did you mean 'openmpi'"),
        ("nodes = 4", "needs ranks_per_node"),
        ("nodes = 4\nranks = 8", "not both"),
        ('sbatch_options = ["-p short"]', "long option"),
        ("[slurm.map]\nrank = 4", "Did you mean slurm.map.ranks"),
    ],
)
def test_a_wrong_table_is_refused_by_name(tmp_path, table, words):
    with pytest.raises(JobError, match=words):
        make_job(tmp_path, table)


def test_the_users_text_reaches_the_commands_as_it_was_written(tmp_path):
    module, override = "py 3'; touch oops", f"output.directory={AWKWARD}"
    job = make_job(tmp_path / AWKWARD, f'mpi = "openmpi"\nmodules = ["{module}"]\narray = 3', override)
    script = scripts_of(job)["reduce"]
    assert "--time=1" not in directives(script)
    assert start(tmp_path, script, "exit 3", SLURM_ARRAY_TASK_ID="2").wait(20) == 3
    assert arguments(tmp_path, "module") == ["load", module]
    assert arguments(tmp_path, "srun")[0] == "--mpi=pmix"
    assert arguments(tmp_path, "srun")[-5:] == ["reduce", str(job.path), f"--set={override}", "--shard", "2/3"]
    assert not arguments(tmp_path, "scontrol")
    assert not list(tmp_path.rglob("oops"))


@pytest.mark.parametrize("template", ["stage", "plain"])
@pytest.mark.parametrize(
    ("srun", "timeouts", "status", "requeues"),
    [(STOPS, 9, 1, True), (STOPS, 10, 1, False), (FINISHES, 3, 0, False), (TOO_SLOW, 0, 1, True)],
    ids=["stops", "stops too often", "finishes", "too slow"],
)
def test_the_warning_requeues_unfinished_work_a_bounded_number_of_times(
    tmp_path, template, srun, timeouts, status, requeues
):
    script = scripts_of(make_job(tmp_path, 'command = "hpcsep"\nwarning_seconds = 5'))["map"]
    script = script if template == "stage" else plain_template().replace("seconds_to_stop=225", "seconds_to_stop=2")
    tally = tmp_path / ("out/slurm" if template == "stage" else "") / "hpcsep-7.requeues"
    tally.parent.mkdir(parents=True, exist_ok=True)
    tally.write_text("\n" * timeouts)
    assert warn(tmp_path, start(tmp_path, script, srun, SLURM_RESTART_COUNT="40")) == status  # mostly preemptions
    assert tally.read_text() == "\n" * (timeouts + 1) if status else not tally.exists()
    assert arguments(tmp_path, "scontrol") == (["requeue", "7"] if requeues else None)


def test_a_task_of_an_array_requeues_only_itself(tmp_path):
    script = scripts_of(make_job(tmp_path, 'command = "hpcsep"\narray = 2'))["reduce"]
    warn(tmp_path, start(tmp_path, script, STOPS, SLURM_ARRAY_JOB_ID="7", SLURM_ARRAY_TASK_ID="1"))
    assert arguments(tmp_path, "scontrol") == ["requeue", "7_1"]


def test_a_job_without_data_is_not_queued_unless_its_sizes_are_stated(tmp_path):
    with pytest.raises(JobError, match="matches no Level-1 file"):
        stage_allocations(make_job(tmp_path), ["reduce"], Team(), Progress())
    job = make_job(tmp_path, "ranks = 6\nmemory_gb = 3\ntime = 60", "separation.prior=none")
    allocations = stage_allocations(job, ["map", "priors", "reduce"], Team(), Progress())
    assert [(stage, each.ranks) for stage, each in allocations.items()] == [("reduce", 6), ("map", 6)]


def test_without_slurm_the_scripts_are_still_written(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(JobError, match=f"sbatch was not found.*{tmp_path}/slurm"):
        queue_in_turn(write_scripts(tmp_path, scripts_of(make_job(tmp_path))))
    assert len(list(tmp_path.glob("slurm/*.sbatch"))) == 4


def test_a_dry_run_from_the_wheel_prints_the_scripts_and_writes_nothing(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    job = make_job(tmp_path / "job", 'account = "é"')
    command = [sys.executable, "-m", "hpcsep", "submit", job.path, "--dry-run"]
    done = subprocess.run(command, cwd=tmp_path / "site", capture_output=True, text=True, check=True)
    assert done.stdout == "\n".join(scripts_of(job).values())
    assert "placeholders" in done.stderr
    assert not job.output.directory.exists()
