"""Keeping jobs with different settings out of one output folder, without a file lock.

Jobs with the same settings may share a folder: each product appears whole, and has the same content whoever makes it.
Different jobs would replace each other's products, so the second is refused while the first shows signs of life.
"""

import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hpcsep.errors import HpcsepError
from hpcsep.io.atomic import read_json, write_json
from hpcsep.job import Job
from hpcsep.model.provenance import digest
from hpcsep.parallel.team import Team

_FORMAT = ("hpcsep-lease", 1)
_HEARTBEAT_SECONDS = 20.0
_SILENCE_SECONDS = 120.0
_ONE_AT_A_TIME = ("transfer", "export")  # two of these would share scratch files, and delete each other's
_GIVING_WAY_SECONDS = 2.0


def _process_lives(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return True


def running_jobs(directory: Path) -> dict[Path, dict[str, Any]]:
    """Return the leases of the jobs that are at work in an output directory, by the path of each.

    A lease gives the job's host, process id and stage, and a digest of its settings.
    """
    alive = {}
    for path in sorted((directory / "state" / "running").glob("*.json")):
        with suppress(OSError):
            lease, heard = read_json(path, *_FORMAT), time.time() - path.stat().st_mtime < _SILENCE_SECONDS
            if lease and heard and (lease["host"] != socket.gethostname() or _process_lives(lease["pid"])):
                alive[path] = lease
    return alive


class Lease:
    """A small file in `state/running/` by which a job announces that it is at work in its output folder."""

    def __init__(self, job: Job, stage: str) -> None:
        self._directory = job.output.directory
        self._path = self._directory / "state" / "running" / f"{secrets.token_hex(8)}.json"
        settings = digest({name: table for name, table in job.resolved().items() if name not in ("slurm", "output")})
        self._content = {"host": socket.gethostname(), "pid": os.getpid(), "stage": stage, "settings": settings}
        self._released = threading.Event()

    def _others(self) -> list[dict[str, Any]]:
        return [lease for path, lease in running_jobs(self._directory).items() if path != self._path]

    @property
    def alone(self) -> bool:
        """Whether no other job is at work in the folder."""
        return not self._others()

    def _beat(self) -> None:
        while not self._released.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(self._path)

    def _require_own_scratch(self) -> None:
        """Of two rivals that start together, the one whose lease has the lower name waits for the other to give way."""
        stage, deadline = self._content["stage"], time.monotonic() + _GIVING_WAY_SECONDS

        def is_rival(other: str) -> bool:
            return "clean" in (stage, other) or (other == stage and stage in _ONE_AT_A_TIME)

        while rivals := {
            p: it for p, it in running_jobs(self._directory).items() if p != self._path and is_rival(it["stage"])
        }:
            if min(rivals) < self._path or time.monotonic() > deadline:
                other = rivals[min(rivals)]
                raise HpcsepError(
                    f"{self._directory} is in use by `hpcsep {other['stage']}` (process {other['pid']} on "
                    f"{other['host']}), beside which `hpcsep {stage}` cannot run. Wait for it to end, and run again."
                )
            time.sleep(0.1)

    def acquire(self) -> None:
        """Write the lease, and keep it fresh from a background thread.

        Raises `HpcsepError` if a job that cannot share the folder with this one is at work there.
        """
        # Announcing before looking means that of two jobs that start together, at least one sees the other.
        write_json(self._path, *_FORMAT, self._content)
        self._require_own_scratch()
        for other in self._others():
            if other["settings"] != self._content["settings"]:
                raise HpcsepError(
                    f"{self._directory} is in use by a job with other settings ({other['stage']}, process "
                    f"{other['pid']} on {other['host']}). Wait for it to end, or give this job another "
                    f"output.directory. A job that was killed is forgotten after {_SILENCE_SECONDS:.0f} s."
                )
        for path in set(self._path.parent.glob("*.json")) - set(running_jobs(self._directory)) - {self._path}:
            with suppress(OSError):
                if time.time() - path.stat().st_mtime > _SILENCE_SECONDS:
                    path.unlink()
        threading.Thread(target=self._beat, daemon=True).start()

    def release(self) -> None:
        """Stop refreshing the lease, and remove it."""
        self._released.set()
        with suppress(OSError):
            self._path.unlink()


@contextmanager
def leased(job: Job, stage: str, team: Team) -> Iterator[Lease]:
    """Hold a lease on the job's output folder while the context lasts.

    All ranks must enter together. Rank 0 holds the lease for them.
    """
    lease = Lease(job, stage)
    try:
        team.on_root(lease.acquire)
        yield lease
    finally:
        if team.is_root:
            lease.release()
