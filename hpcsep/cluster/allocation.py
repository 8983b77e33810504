"""What to ask Slurm for: the sizes that the job's [slurm] table states, and for the rest the forecast with a margin."""

import math
from dataclasses import dataclass

from hpcsep.cluster.costs import Cost, Costs
from hpcsep.job.slurm import Resources, Slurm

STAGES = ("priors", "reduce", "map", "report")

_WANTED_SECONDS = 1800  # ranks are added until a stage is forecast to take this long
_WANTED_MAP_GB = 4.0  # and until a rank of the map stage needs no more than this
_MEMORY_MARGIN = 1.4
_LEAST_GB = {"priors": 1.0, "reduce": 1.0, "map": 2.0, "report": 2.0}  # compiling the kernels takes memory too
_TIME_MARGIN = 4
_SPARE_MINUTES = 20
_MOST_PRIOR_RANKS = 32


@dataclass(frozen=True)
class Allocation:
    """The resources of one batch job, or of each task of an array."""

    ranks: int
    nodes: int | None
    ranks_per_node: int | None
    cpus_per_rank: int
    memory_gb: float  # of a rank
    minutes: int
    partition: str | None


def _stated_ranks(stated: Resources) -> int | None:
    return stated.nodes * (stated.ranks_per_node or 1) if stated.nodes else stated.ranks


def _completed(slurm: Slurm, stage: str, ranks: int, cost: Cost | None) -> Allocation:
    stated = slurm.resources(stage)
    per_node = stated.ranks_per_node and min(stated.ranks_per_node, ranks)
    memory_gb = math.ceil(_MEMORY_MARGIN * cost.memory_bytes / 1e8) / 10 if cost else _WANTED_MAP_GB
    minutes = _SPARE_MINUTES + 10 * math.ceil(_TIME_MARGIN * cost.wall_seconds / 600) if cost else slurm.max_time
    return Allocation(
        ranks=ranks,
        nodes=per_node and math.ceil(ranks / per_node),
        ranks_per_node=per_node,
        cpus_per_rank=stated.cpus_per_rank or 1,
        memory_gb=stated.memory_gb or max(memory_gb, _LEAST_GB[stage]),
        minutes=stated.time or min(minutes, slurm.max_time),
        partition=stated.partition,
    )


def _with_small_stages(slurm: Slurm, ranks: dict[str, int]) -> dict[str, int]:
    on_one_node = slurm.resources("priors").ranks_per_node or _MOST_PRIOR_RANKS
    return {"priors": min(ranks["reduce"], on_one_node), **ranks, "report": 1}


def is_stated(slurm: Slurm) -> bool:
    """Say whether the [slurm] table gives the ranks, memory and time of every stage, so that no forecast is needed."""
    return all(_stated_ranks(each) and each.memory_gb and each.time for each in map(slurm.resources, STAGES))


def stated_allocation(slurm: Slurm) -> dict[str, Allocation]:
    """Return each stage's allocation without a look at the data.

    Where the table is silent, a stage gets one rank, 4 GB and the longest time allowed.
    """
    ranks = {stage: _stated_ranks(slurm.resources(stage)) or 1 for stage in ("reduce", "map")}
    return {stage: _completed(slurm, stage, count, None) for stage, count in _with_small_stages(slurm, ranks).items()}


def _suggested_ranks(costs: Costs, stage: str) -> int:
    slurm = costs.job.slurm
    stated = slurm.resources(stage)
    if stage == "reduce":
        most, seconds = max(slurm.max_ranks // slurm.array, 1), costs.reduce_seconds / slurm.array
        ranks = math.ceil(seconds / _WANTED_SECONDS)
        if slurm.read_gb_per_s and costs.read_bytes:  # more ranks than can be fed would only wait
            ranks = min(ranks, math.ceil(seconds * slurm.read_gb_per_s * 1e9 / costs.read_bytes))
    else:
        most = min(slurm.max_ranks, costs.n_units)
        # The cost on few ranks would include the slowdown of scratch space, which the ranks added below avoid.
        ranks = max(math.ceil(costs.map(most).shared_seconds / _WANTED_SECONDS), 1)
        room = 1e9 * (costs.job.map.memory_gb or stated.memory_gb or _WANTED_MAP_GB) / _MEMORY_MARGIN
        room = max(room, 1.1 * costs.map_needs(most).least_memory_bytes)  # a plane's own needs do not divide
        while ranks < most and ((needs := costs.map_needs(ranks)).memory.scratch or needs.least_memory_bytes > room):
            ranks = math.ceil(1.1 * ranks)
    ranks, per_node = min(max(ranks, 1), most), stated.ranks_per_node or 1
    if ranks <= per_node:
        return ranks
    return per_node * min(math.ceil(ranks / per_node), most // per_node)


def allocate(costs: Costs, ranks: int | None = None) -> dict[str, tuple[Allocation, Cost]]:
    """Return the allocation and the forecast of each stage, by its name.

    If `ranks` is given, `reduce` and `map` get that many. The cost of `reduce` is that of one task of its array.
    """
    slurm = costs.job.slurm
    counts = {
        stage: ranks or _stated_ranks(slurm.resources(stage)) or _suggested_ranks(costs, stage)
        for stage in ("reduce", "map")
    }
    counts = _with_small_stages(slurm, counts)
    found = {
        "priors": costs.priors(counts["priors"]),
        "reduce": costs.reduce(counts["reduce"], 1 / slurm.array),
        "map": costs.map(counts["map"]),
        "report": costs.report(counts["report"]),
    }
    return {stage: (_completed(slurm, stage, cost.ranks, cost), cost) for stage, cost in found.items()}
