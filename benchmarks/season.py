"""What a season asks of the pipeline: forecasts that hold, surviving kills, growing in proportion, and many ranks.

    python -m benchmarks.season [forecasts] [kills] [losses] [disk] [growth] [records] [model]

With no names it runs them all, which takes about a quarter of an hour and 4 GB of temporary files.
Times are CPU seconds, which other work on the machine disturbs least.
"""

from hpcsep.parallel.threads import limit_threads

limit_threads()  # before NumPy starts its pools

import json  # noqa: E402
import random  # noqa: E402
import resource  # noqa: E402
import shutil  # noqa: E402
import sys  # noqa: E402
import tempfile  # noqa: E402
import time  # noqa: E402
from collections.abc import Iterator  # noqa: E402
from pathlib import Path  # noqa: E402

from benchmarks.season_model import model  # noqa: E402
from hpcsep.store.usage import read_usage  # noqa: E402
from tests.pipeline import interrupting, reducing, synthetic_season  # noqa: E402
from tests.simulated import simulate  # noqa: E402
from tests.support import hpcsep, run_python  # noqa: E402

_ALREADY_WARNED = (
    "import os, signal; from hpcsep.parallel import stop; stop.listen(); os.kill(os.getpid(), signal.SIGUSR1); "
    "from hpcsep.__main__ import main; main()"
)


def _judged(line: str, met: bool) -> str:
    return f"{line}  [{'met' if met else 'MISSED'}]"


def _timed(run, *arguments, **options) -> tuple[float, str]:
    """The CPU seconds and the output of a command."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = run(*arguments, **options)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, done.stdout + done.stderr


def _warm_up(scratch: Path) -> None:
    """Compile the kernels, which no later run should pay for."""
    job = simulate(scratch / "warm", compress=True).job
    for science in ("galactic", "lim"):
        interrupting.run_here(job, science, f"science={science}")


def forecasts(scratch: Path) -> Iterator[str]:
    """`plan` over what `reduce` and `map` then take, start-up included."""
    for compress in (False, True):
        job = simulate(scratch, scans=2, scan_seconds=240, feeds=[1, 2, 3, 4], channels=1024, compress=compress).job
        for science in ("galactic", "lim"):
            settings, out = (f"--set=science={science}", "--set=output.directory=out"), scratch / "out"
            planned = json.loads(hpcsep("plan", job, *settings, "--ranks=1", "--json").stdout)["forecast"]["stages"]
            for stage, folder in (("reduce", "level2"), ("map", "maps")):
                seconds = _timed(hpcsep, stage, job, *settings)[0]
                memory = read_usage(out)[stage]["peak_memory_bytes"]
                disk = sum(path.stat().st_size for path in (out / folder).rglob("*") if path.is_file())
                measured = {"wall_seconds": seconds, "peak_memory_bytes": memory, "disk_bytes": disk}
                of_time, of_memory, of_disk = (planned[stage][name] / value for name, value in measured.items())
                yield _judged(
                    f"{'compressed' if compress else 'contiguous'} {science} {stage}: time {of_time:.2f} of "
                    f"{seconds:.1f} s, memory {of_memory:.2f} of {memory / 1e6:.0f} MB, "
                    f"disk {of_disk:.2f} of {disk / 1e6:.3g} MB",
                    0.5 < of_time < 2 and abs(of_memory - 1) < 0.3 and abs(of_disk - 1) < 0.3,
                )
            shutil.rmtree(out)


def _kill_twenty_times(start, scratch: Path) -> str:
    """A finished scan that is redone raises an error."""
    job = simulate(scratch, observations=3).job
    met, worst = interrupting.survive_kills(start, job, scratch, 20, random.Random())
    return _judged(
        f"{met['reduce']} kills in reduce, {met['map']} in map: at most {worst:.1e} of the noise", worst < 0.01
    )


def kills(scratch: Path) -> Iterator[str]:
    """kill -9 of mpiexec and both its ranks."""
    yield _kill_twenty_times(interrupting.MpiRun, scratch)


def losses(scratch: Path) -> Iterator[str]:
    """kill -9 of one rank of two."""
    yield _kill_twenty_times(interrupting.MpiRunLosingOneRank, scratch)


def disk(scratch: Path) -> Iterator[str]:
    """A file system that fills up again and again."""
    if not interrupting.can_mount():
        yield "not run: this system does not let a process mount a file system of its own"
        return
    job = simulate(scratch, observations=3, sky="lim").job
    interrupting.run_here(job, scratch / "reference")
    messages = interrupting.survive_full_disk(job, scratch / "out", step_kilobytes=2000)
    difference = interrupting.map_difference(scratch / "out", scratch / "reference")
    yield _judged(f"full {len(messages)} times: {difference:.1e} of the noise", difference < 0.01)


def growth(scratch: Path) -> Iterator[str]:
    """Ten times the data. Times are the best of two in a warm process, so that start-up flatters nothing."""
    job, seconds, memory = simulate(scratch, observations=30, scan_seconds=60, channels=128).job, [], []
    for last in (20003, 20030):
        selection, tries = f"input.obsids=[20001, {last}]", []
        for _ in range(2):
            started = time.process_time()
            interrupting.run_here(job, scratch / "out", selection)
            tries.append(time.process_time() - started)
            shutil.rmtree(scratch / "out")
        hpcsep("reduce", job, "--set", selection)
        seconds.append(min(tries))
        memory.append(read_usage(scratch / "out")["reduce"]["peak_memory_bytes"] / 1e6)
        shutil.rmtree(scratch / "out")
    ratio = seconds[1] / seconds[0]
    yield _judged(f"reduce and map: {seconds[0]:.1f} s, then {seconds[1]:.1f} s: {ratio:.1f} times", ratio <= 11)
    yield _judged(f"memory of reduce: {memory[0]:.0f} MB, then {memory[1]:.0f} MB", memory[1] < 1.03 * memory[0])


def records(scratch: Path) -> Iterator[str]:
    """The commands on the records of 5,000 files, 10⁵ scans and 1.9 × 10⁶ units."""
    unit = reducing.reduce(simulate(scratch / "real", feeds=[1], scan_seconds=21).job).unit()
    level2 = next(scratch.glob("real/out/level2/*/*.h5")).read_bytes()  # sound, since the commands check some
    season = synthetic_season.catalogued_season(scratch / "season", 5000)
    job, work = season.job.path, season.selection.work

    def judged(what: str, expected: str, run, *arguments, **options) -> str:
        started = time.monotonic()
        seconds, output = _timed(run, *arguments, **options)
        line = f"{what}: {seconds:.1f} s ({time.monotonic() - started:.1f} s on the clock)"
        return _judged(line, seconds < 60 and expected in output)

    yield judged("plan, nothing reduced", "1,900,000 of 1,900,000 units", hpcsep, "plan", job)
    synthetic_season.finish(season, work[:2500], unit, level2)
    resume = "-c", _ALREADY_WARNED, "reduce", job
    yield judged("resume at half way, up to the first task", "tasks waiting", run_python, *resume, status=1)
    synthetic_season.finish(season, work[2500:], unit, level2)
    yield judged("plan, all reduced", " 0 of 1,900,000 units", hpcsep, "plan", job)
    yield judged("status", "1900000 done", hpcsep, "status", job)
    yield judged("reduce, with nothing to do", "up to date", hpcsep, "reduce", job)


PARTS = {part.__name__: part for part in (forecasts, kills, losses, disk, growth, records, model)}


def main(names: list[str]) -> int:
    if unknown := set(names) - set(PARTS):
        raise SystemExit(f"{', '.join(unknown)}: the parts are {', '.join(PARTS)}")
    with tempfile.TemporaryDirectory() as scratch:
        _warm_up(Path(scratch))
    missed = False
    for name in names or PARTS:
        print(f"{name}: {PARTS[name].__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            for line in PARTS[name](Path(scratch)):
                print(f"  {line}", flush=True)
                missed |= line.endswith("[MISSED]")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
