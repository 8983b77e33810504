"""The private cluster. Its namespaces keep it apart from any other, so each pytest worker may have its own."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support import ROOT, program

_UNAVAILABLE = 77
_ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT"}


class Cluster:
    def __init__(self, pid, configuration):
        spaces = {"net": "net", "uts": "uts", "ipc": "ipc", "mount": "mnt", "pid": "pid_for_children"}
        self._enter = ["nsenter", *(f"--{option}=/proc/{pid}/ns/{name}" for option, name in spaces.items())]
        self._launches = {}
        self._environment = {name: text for name, text in os.environ.items() if not name.startswith("SLURM_")} | {
            "SLURM_CONF": configuration,
            "OMPI_MCA_btl_tcp_if_include": "lo",
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        }

    def run(self, *command, folder="/", status=0, **variables):
        whole = [*self._enter, "env", f"--chdir={folder}", *map(str, command)]
        environment = self._environment | variables
        done = subprocess.run(whole, env=environment, capture_output=True, text=True, timeout=300, check=False)
        assert status is None or done.returncode == status, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
        return done

    def require_plugin(self, name):
        """Slurm lists a PMIx plugin even where the library that it needs is absent, so only a launch can tell."""
        if name not in self._launches:
            self._launches[name] = self.run("srun", f"--mpi={name}", "true", status=None)
        if (done := self._launches[name]).returncode:
            pytest.skip(f"needs srun --mpi={name}: {done.stderr.strip()}")

    def jobs(self, name_start):
        """The state and restart count of each job, by name."""
        lines = self.run("squeue", "--noheader", "--states=all", "--array", "--Format=State,RestartCnt,Name:200").stdout
        rows = [line.strip().split(maxsplit=2) for line in lines.splitlines()]
        return sorted((name, state, int(restarts)) for state, restarts, name in rows if name.startswith(name_start))

    def finished(self, name_start, seconds=400):
        deadline = time.monotonic() + seconds
        while not all(state in _ENDED for _, state, _ in self.jobs(name_start)):
            assert time.monotonic() < deadline, self.jobs(name_start)
            time.sleep(0.5)
        return self.jobs(name_start)


@pytest.fixture(scope="session")
def cluster():
    # The cluster lasts until its input closes, so it ends with this process however that ends.
    command = [program("bash"), ROOT / "tests/slurm/cluster.sh", "sh", "-c", "echo $SLURM_CONF; cat"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as process:
        if not (configuration := process.stdout.readline().strip()):
            reason = process.stderr.read().strip()
            assert process.wait() == _UNAVAILABLE, reason
            pytest.skip(reason)
        yield Cluster(process.pid, configuration)
