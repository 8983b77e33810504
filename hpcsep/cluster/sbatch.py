"""Batch scripts: filling in the templates of `slurm/`, and handing them to Slurm.

Of the job's text, only `slurm.setup` is ever read as code.
"""

import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import jinja2

import hpcsep
from hpcsep.cluster.allocation import Allocation
from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.atomic import write_text
from hpcsep.job import Job
from hpcsep.job.slurm import slurm_time
from hpcsep.parallel.progress import Progress

_KEPT = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_ACCOUNT", "SLURM_HINT")


def _template_folder() -> Path:
    package = Path(hpcsep.__file__).parent
    return package / "_slurm" if (package / "_slurm").is_dir() else package.parent / "slurm"  # a wheel, or a checkout


def plain_template() -> str:
    """Return the text of the simple batch script that users can edit by hand."""
    return (_template_folder() / "hpcsep.sbatch").read_text(encoding="utf-8")


def directive_word(value: object) -> str:
    """Quote a value as one word of an #SBATCH line, which sbatch splits by rules of its own."""
    text = str(value)
    return text if re.fullmatch(r"[\w@%+=:,./-]+", text) else '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def shell_word(value: object) -> str:
    """Quote a value as one word for bash, on one line and in printable characters whatever it holds."""
    text = str(value)
    if text.isprintable():
        return shlex.quote(text)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in text.encode(errors="surrogateescape")) + "'"


def hpcsep_command(job: Job) -> list[str]:
    """Return the words that start hpcsep on a compute node: `slurm.command`, or else this Python."""
    # -P keeps the working folder off the module path, where a user's own numpy.py or hpcsep/ might lie.
    return list(job.slurm.command) or [sys.executable, "-P", "-m", "hpcsep"]


def _render(template: str, job: Job, stage: str, allocation: Allocation, options: list[str], array: int = 1) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_template_folder()), trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"directive": directive_word, "shell": shell_word, "slurm_time": slurm_time}
    slurm = job.slurm
    return environment.get_template(template).render(
        version=hpcsep.__version__,
        slurm=slurm,
        stage=stage,
        allocation=allocation,
        array=array,
        mebibytes_per_cpu=math.ceil(allocation.memory_gb * 1e9 / 2**20 / allocation.cpus_per_rank),
        states_memory=any(re.match("--mem(=|-per-)", option) for option in slurm.sbatch_options),
        warning_seconds=min(slurm.warning_seconds, 30 * allocation.minutes),
        folder=job.path.parent,
        scripts_folder=job.output.directory / "slurm",
        command=hpcsep_command(job),
        srun_options="".join(f"{shell_word(option)} " for option in slurm.srun_options),
        arguments=[stage, job.path, *options, *(f"--set={override}" for override in job.overrides)],
    )


def stage_scripts(job: Job, allocations: dict[str, Allocation], *, retry_failed: bool = False) -> dict[str, str]:
    """Return the text of a batch script for each stage in `allocations`."""

    def script(stage: str) -> str:
        options, array = (["--retry-failed"] * retry_failed, job.slurm.array) if stage == "reduce" else ([], 1)
        return _render("stage.sbatch.j2", job, stage, allocations[stage], options, array)

    return {stage: script(stage) for stage in allocations}


def scaling_script(job: Job, allocation: Allocation, options: list[str]) -> str:
    """Return the text of a batch script that runs `hpcsep scaling` with these `options`."""
    return _render("scaling.sbatch.j2", job, "scaling", allocation, options)


@dataclass(frozen=True)
class Submission:
    """What was handed to Slurm.

    Attributes
    ----------
    scripts
        The text of each stage's batch script.
    paths
        The path of each, if they were written.
    numbers
        Slurm's job number for each, if they were queued.
    """

    scripts: dict[str, str]
    paths: dict[str, Path] = field(default_factory=dict)
    numbers: dict[str, str] = field(default_factory=dict)


def hand_over(output_directory: Path, scripts: dict[str, str], progress: Progress, queue: bool = True) -> Submission:
    """Write the stages' scripts and, with `queue`, submit them so that each follows the one before."""
    paths = write_scripts(output_directory, scripts)
    numbers = queue_in_turn(paths) if queue else {}
    for stage, path in paths.items():
        progress.say(f"Queued {stage} as job {numbers[stage]}: {path}" if queue else f"Wrote {path}")
    if queue:
        progress.say("Each job starts when the one before has succeeded. The logs will lie beside the scripts.")
    return Submission(scripts, paths, numbers)


def write_scripts(output_directory: Path, scripts: dict[str, str]) -> dict[str, Path]:
    """Write each stage's script to `slurm/<stage>.sbatch` in the output directory, and return the paths."""
    paths = {stage: output_directory / "slurm" / f"{stage}.sbatch" for stage in scripts}
    for stage, path in paths.items():
        write_text(path, scripts[stage])
    return paths


def _slurm(*command: str, folder: Path) -> subprocess.CompletedProcess[str]:
    """Run a Slurm command as if from a login shell: the sizes of a job that we run inside must not pass to new ones."""
    inherited = ("SLURM_", "PMI_", "PMIX_") if "SLURM_JOB_ID" in os.environ else ()
    environment = {name: text for name, text in os.environ.items() if name in _KEPT or not name.startswith(inherited)}
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, errors="replace", check=False
    )


def _log_option(script: Path) -> list[str]:
    """Return an --output option if Slurm would misread the name of the logs' folder, for a % or a backslash."""
    folder = str(script.parent)
    if "\\" in folder:  # turns every pattern off, the job's number included
        return ["--output=" + folder.replace("\\", "\\\\") + f"/hpcsep-{script.stem}.log"]
    return [f"--output={folder.replace('%', '%%')}/hpcsep-{script.stem}-%j.log"] if "%" in folder else []


def _queue(script: Path, after: str | None) -> str:
    dependency = [f"--dependency=afterok:{after}", "--kill-on-invalid-dep=yes"] if after else []
    done = _slurm("sbatch", "--parsable", *dependency, *_log_option(script), str(script), folder=script.parent)
    found = re.findall(r"^([0-9]+)(?:;.*)?$", done.stdout, re.MULTILINE)
    if done.returncode or not found:
        raise HpcsepError(
            f"sbatch refused {script}, so nothing is queued:\n{(done.stderr or done.stdout).strip()}\n"
            "Correct the job's [slurm] table."
        )
    return str(found[-1])


def queue_in_turn(scripts: dict[str, Path]) -> dict[str, str]:
    """Submit the scripts, each to start when the one before has succeeded, and return the jobs' numbers.

    If one is refused, those already queued are cancelled.
    """
    folder = next(iter(scripts.values())).parent
    if not shutil.which("sbatch"):
        raise JobError(
            f"sbatch was not found, so nothing is queued; the scripts are in {folder}. "
            "Submit from a login node, or without Slurm use `mpiexec -n RANKS hpcsep run`."
        )
    numbers: dict[str, str] = {}
    try:
        for stage, script in scripts.items():
            numbers[stage] = _queue(script, next(reversed(numbers.values()), None))
    except BaseException:
        if numbers:
            _slurm("scancel", *numbers.values(), folder=folder)
        raise
    return numbers
