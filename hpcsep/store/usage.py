"""Time, memory and traffic of each stage, kept for the report, the forecasts and the scaling tests."""

import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcsep.io.atomic import read_json, write_json
from hpcsep.parallel.team import Team

_FORMAT = ("hpcsep-usage", 1)


def peak_memory_bytes() -> int:
    """Return the most resident memory that this process has held so far."""
    # Linux carries ru_maxrss over from the parent process; VmHWM starts afresh.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class Usage:
    """One rank's account of the time and traffic of one stage, counted from the moment it is created."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._started = time.perf_counter()
        self._traffic_before = dict(vars(team.traffic))
        self.io_seconds = 0.0
        self.io_bytes = 0
        self.step_seconds: dict[str, float] = {}

    @contextmanager
    def io(self) -> Iterator[None]:
        """Count the enclosed time as reading or writing."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self.io_seconds += time.perf_counter() - started

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Add the enclosed time to a named part of the stage."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self.step_seconds[name] = self.step_seconds.get(name, 0.0) + time.perf_counter() - started

    def save(self, directory: Path, stage: str) -> None:
        """Combine the ranks' accounts, and write them to `state/usage/<stage>.json` in the output `directory`.

        All ranks must call this together. Seconds are means over the ranks, bytes and messages are sums, and memory is
        that of the largest rank.
        """
        self._team.barrier()
        wall_seconds = time.perf_counter() - self._started
        mine = {name: value - self._traffic_before[name] for name, value in vars(self._team.traffic).items()}
        mine |= {"io_seconds": self.io_seconds, "io_bytes": self.io_bytes}
        ranks = self._team.allgather((mine, self.step_seconds, peak_memory_bytes()))
        sums = {name: sum(counts[name] for counts, _, _ in ranks) for name in mine}
        account: dict[str, Any] = sums | {name: sums[name] / len(ranks) for name in ("io_seconds", "wait_seconds")}
        steps = sorted({name for _, seconds, _ in ranks for name in seconds})
        account |= {
            "ranks": len(ranks),
            "wall_seconds": wall_seconds,
            "compute_seconds": max(wall_seconds - account["io_seconds"] - account["wait_seconds"], 0.0),
            "step_seconds": {name: sum(seconds.get(name, 0) for _, seconds, _ in ranks) / len(ranks) for name in steps},
            "peak_memory_bytes": max(peak for _, _, peak in ranks),
        }
        self._team.on_root(lambda: write_json(directory / "state" / "usage" / f"{stage}.json", *_FORMAT, account))


def read_usage(directory: Path) -> dict[str, dict[str, Any]]:
    """Read the latest account of each stage that did work in this output directory, by stage."""
    accounts = {path.stem: read_json(path, *_FORMAT) for path in sorted((directory / "state" / "usage").glob("*.json"))}
    return {stage: account for stage, account in accounts.items() if account}
