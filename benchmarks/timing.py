"""Timing two things side by side."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Row(NamedTuple):
    work: str
    beside: str
    ours: float
    theirs: float
    target: float  # the most that ours / theirs may be
    unit: str = "s"


def seconds(function: Callable[[], object]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def cpu_seconds(function: Callable[[], object]) -> float:
    """Of this process and the children that it waits for. The page cache and other jobs disturb it least."""
    started = sum(os.times()[2:4]) + time.process_time()
    function()
    return sum(os.times()[2:4]) + time.process_time() - started


def best_of(repeats: int, *measures: Callable[[], float]) -> list[float]:
    """Each measure's least value. They take turns, so that the machine's moods fall on all alike."""
    rounds = [[measure() for measure in measures] for _ in range(repeats)]
    return [min(values) for values in zip(*rounds, strict=True)]


@contextmanager
def one_core() -> Iterator[None]:
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)
