"""Filling in the templates of `slurm/`. Of the job's text, only `slurm.setup` is ever read as code."""

import math
import re
import shlex
import sys
from pathlib import Path

import jinja2

import hpcsep
from hpcsep.cluster.allocation import Allocation
from hpcsep.job import Job
from hpcsep.job.slurm import slurm_time


def _template_folder() -> Path:
    package = Path(hpcsep.__file__).parent
    return package / "_slurm" if (package / "_slurm").is_dir() else package.parent / "slurm"  # a wheel, or a checkout


def plain_template() -> str:
    return (_template_folder() / "hpcsep.sbatch").read_text(encoding="utf-8")


def directive_word(value: object) -> str:
    """One word of an #SBATCH line, which sbatch splits by rules of its own."""
    text = str(value)
    return text if re.fullmatch(r"[\w@%+=:,./-]+", text) else '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def shell_word(value: object) -> str:
    """One word for bash, on one line and in printable characters whatever it holds."""
    text = str(value)
    if text.isprintable():
        return shlex.quote(text)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in text.encode(errors="surrogateescape")) + "'"


def hpcsep_command(job: Job) -> list[str]:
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
        command=hpcsep_command(job),
        srun_options="".join(f"{shell_word(option)} " for option in slurm.srun_options),
        arguments=[stage, job.path, *options, *(f"--set={override}" for override in job.overrides)],
    )


def stage_scripts(job: Job, allocations: dict[str, Allocation], *, retry_failed: bool = False) -> dict[str, str]:
    """The text of each stage's script."""

    def script(stage: str) -> str:
        options, array = (["--retry-failed"] * retry_failed, job.slurm.array) if stage == "reduce" else ([], 1)
        return _render("stage.sbatch.j2", job, stage, allocations[stage], options, array)

    return {stage: script(stage) for stage in allocations}


def scaling_script(job: Job, allocation: Allocation, options: list[str]) -> str:
    return _render("scaling.sbatch.j2", job, "scaling", allocation, options)
