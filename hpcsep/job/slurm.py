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
    """Convert Slurm's time formats to whole minutes, and also the 12:00:00 that TOML reads as a time of day."""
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
    """Format a time limit as Slurm writes it, such as 02:30:00 or 1-00:00:00."""
    days, hours = divmod(minutes // 60, 24)
    return f"{days}-" * bool(days) + f"{hours:02d}:{minutes % 60:02d}:00"


Line = Annotated[str, BeforeValidator(_number_as_text), AfterValidator(_one_line)]
Option = Annotated[Line, AfterValidator(_long_option)]
Minutes = Annotated[int, BeforeValidator(_minutes)]


class Resources(Section):
    """The size of a stage's batch job.

    What is not set for a stage comes from [slurm], and what is not set there comes from `hpcsep plan`.
    """

    partition: Line | None = Field(
        None, description="The partition to run in. By default it is the cluster's own default."
    )
    ranks: Count | None = Field(
        None, description="The number of ranks in all, on whichever nodes have room. By default the forecast decides."
    )
    nodes: Count | None = Field(
        None, description="The number of nodes, in place of `ranks`. It needs `ranks_per_node`."
    )
    ranks_per_node: Count | None = Field(
        None, description="The number of ranks on each node. By default Slurm decides."
    )
    cpus_per_rank: Count | None = Field(
        None, description="The CPUs, and so the threads, of each rank. By default there is one."
    )
    memory_gb: Positive | None = Field(
        None, description="The memory of one rank. By default it is the forecast with a margin."
    )
    time: Minutes | None = Field(
        None,
        description='The time limit of one run, as minutes or as "12:00:00". By default it is the forecast with a '
        "margin.",
    )

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.ranks and self.nodes:
            raise ValueError("should give either ranks or nodes, not both")
        return self


class Slurm(Resources):
    """The [slurm] table: the account, software and resources of the batch jobs."""

    account: Line | None = Field(None, description="The project to charge.")
    qos: Line | None = Field(None, description="The quality of service to ask for.")
    constraint: Line | None = Field(None, description="Features that the nodes must have.")
    name: Line = Field("hpcsep", description="The jobs are called NAME-reduce, NAME-map and so on.")
    modules: Many[Line] = Field((), description="Environment modules to load, in order.")
    setup: Many[str] = Field(
        (), description="Lines of shell code, which are run as they stand after the modules are loaded."
    )
    command: Many[Line] = Field(
        (),
        description="The words that start hpcsep on a node. By default it is run by the Python that submits the job.",
    )
    mpi: Annotated[str, AfterValidator(_plugin)] = Field(
        "auto",
        description="`mpich`, `openmpi`, or a plugin of `srun --mpi`. `auto` asks the MPI library when the job starts.",
    )
    sbatch_options: Many[Option] = Field((), description='Further #SBATCH lines, such as "--mail-type=FAIL".')
    srun_options: Many[Option] = Field((), description='Further options of srun, such as "--cpu-bind=cores".')
    array: Count = Field(
        1, description="Run `reduce` as a job array of this many tasks, each with that stage's resources."
    )
    max_ranks: Count = Field(1024, description="The most ranks that the forecast may suggest.")
    max_time: Minutes = Field(1440, description="The longest time limit that the forecast may suggest.")
    warning_seconds: Annotated[Integer, Field(ge=5, le=65535)] = Field(
        300,
        description="How long before its time limit a job saves its state and requeues. At most half the limit is "
        "used.",
    )
    max_requeues: Annotated[Integer, Field(ge=0)] = Field(10, description="How many times one job may requeue itself.")
    read_gb_per_s: Positive | None = Field(
        None, description="How fast the file system can feed all the ranks together. Only the forecast uses it."
    )
    reduce: Resources = Field(Resources(), description="Resources for `reduce` alone.")
    map: Resources = Field(Resources(), description="Resources for `map` alone.")

    def resources(self, stage: str) -> Resources:
        """Return the resources that the job states for a stage, from its own table or else from [slurm].

        The priors are fitted on what `reduce` has, and the report is written on what `map` has.
        """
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
