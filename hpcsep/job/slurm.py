"""How `submit` asks Slurm for a job. No product depends on these settings."""

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hpcsep.job.fields import Count, Integer, Many, Positive, Section

_PLUGINS = {"auto": "auto", "mpich": "pmi2", "openmpi": "pmix", "open-mpi": "pmix", "none": "none", "pmi2": "pmi2"}
_TIME_FORMS = 'should be minutes, or text in Slurm\'s form: "hours:minutes:seconds" or "days-hours:minutes:seconds"'


def _one_line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("should be one line of printable text")
    return text


def _number_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _long_option(text: str) -> str:
    if not re.fullmatch(r"--[a-z][a-z0-9-]*(=.*)?", text):
        raise ValueError("should be one long option, written --name or --name=value")
    return text


def _plugin(name: str) -> str:
    name = name.strip().lower()
    if name not in _PLUGINS and not re.fullmatch(r"pmix(_v[0-9]+)?|cray_shasta", name):
        raise ValueError("should be 'auto', 'mpich', 'openmpi', 'pmi2', 'pmix', 'pmix_v4' or 'cray_shasta'")
    return _PLUGINS.get(name, name)


def _minutes(value: Any) -> int:
    """Slurm's time formats, and the 12:00:00 that TOML reads as a time of day."""
    found = re.fullmatch(r"(?:([0-9]+)-)?([0-9]+(?::[0-9]+){0,2})", str(value).strip())
    if not found:
        raise ValueError(_TIME_FORMS)
    parts = [int(part) for part in found[2].split(":")]
    units = (3600, 60, 1) if found[1] or len(parts) == 3 else (60, 1)
    seconds = 86400 * int(found[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))
    if not seconds:
        raise ValueError("should be at least a minute")
    return -(-seconds // 60)


def slurm_time(minutes: int) -> str:
    days, hours = divmod(minutes // 60, 24)
    return f"{days}-" * bool(days) + f"{hours:02d}:{minutes % 60:02d}:00"


Line = Annotated[str, BeforeValidator(_number_as_text), AfterValidator(_one_line)]
Option = Annotated[Line, AfterValidator(_long_option)]
Minutes = Annotated[int, BeforeValidator(_minutes)]


class Resources(Section):
    """What is not set for a stage comes from [slurm], and what is not set there from `hpcsep plan`."""

    partition: Line | None = Field(None, description="else the cluster's default")
    ranks: Count | None = Field(None, description="ranks in all, on whichever nodes have room; else as forecast")
    nodes: Count | None = Field(None, description="in place of ranks; needs ranks_per_node")
    ranks_per_node: Count | None = Field(None, description="else Slurm decides")
    cpus_per_rank: Count | None = Field(None, description="and so its threads; else 1")
    memory_gb: Positive | None = Field(None, description="of one rank; else as forecast, with a margin")
    time: Minutes | None = Field(None, description='of one run, as minutes or "12:00:00"; else as forecast')

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.ranks and self.nodes:
            raise ValueError("should give either ranks or nodes, not both")
        return self


class Slurm(Resources):
    account: Line | None = Field(None, description="the project to charge")
    qos: Line | None = Field(None, description="quality of service")
    constraint: Line | None = Field(None, description="features that the nodes must have")
    name: Line = Field("hpcsep", description="jobs are called NAME-reduce, NAME-map and so on")
    modules: Many[Line] = Field((), description="environment modules to load, in order")
    setup: Many[str] = Field((), description="lines of shell code, run as they stand after the modules are loaded")
    command: Many[Line] = Field((), description="the words that start hpcsep on a node; else this Python's")
    mpi: Annotated[str, AfterValidator(_plugin)] = Field(
        "auto", description="mpich, openmpi or a plugin of `srun --mpi`; auto asks the library when the job starts"
    )
    sbatch_options: Many[Option] = Field((), description='more #SBATCH lines, such as "--mail-type=FAIL"')
    srun_options: Many[Option] = Field((), description='more options of srun, such as "--cpu-bind=cores"')
    array: Count = Field(1, description="reduce as a job array of this many tasks, each with reduce's resources")
    max_ranks: Count = Field(1024, description="the most that the forecast may suggest")
    max_time: Minutes = Field(1440, description="the longest limit that the forecast may suggest")
    warning_seconds: Annotated[Integer, Field(ge=5, le=65535)] = Field(
        300, description="how long before its limit a job saves its state and requeues; at most half the limit"
    )
    max_requeues: Annotated[Integer, Field(ge=0)] = Field(10, description="how often one job may requeue itself")
    read_gb_per_s: Positive | None = Field(None, description="what the file system gives all ranks, for the forecast")
    reduce: Resources = Field(Resources(), description="for this stage alone")
    map: Resources = Field(Resources(), description="for this stage alone")

    def resources(self, stage: str) -> Resources:
        """The priors are fitted on what `reduce` has, and the report is written on what `map` has."""
        own = self.map if stage in ("map", "report") else self.reduce
        values = {name: getattr(own, name) or getattr(self, name) for name in Resources.model_fields}
        if own.ranks or own.nodes:
            values |= {"ranks": own.ranks, "nodes": own.nodes}
        return Resources(**values)

    @model_validator(mode="after")
    def _nodes_are_filled(self) -> Self:
        if any(each.nodes and not each.ranks_per_node for each in map(self.resources, ("reduce", "map"))):
            raise ValueError("gives nodes, so it needs ranks_per_node too: usually the cores of one node")
        return self
