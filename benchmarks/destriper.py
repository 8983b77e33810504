"""`destripe` beside TOAST's MapMaker on the same streams, one thread each, in CPU seconds.

TOAST comes with the [bench] extra. If it lives in another environment, name that one's Python in HPCSEP_TOAST_PYTHON.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import Row
from hpcsep.mapmaking.api import DriftPrior, destripe

SIDE, BASELINE_LENGTH, SAMPLE_RATE = 120, 50, 50.0
NOISE = DriftPrior(knee_hz=0.2, slope=-1.5, sample_rate=SAMPLE_RATE)


def lissajous(rng, seconds):
    """About 7 samples to a pixel, as COMAP's scans have."""
    periods = rng.uniform(0.9, 1.1, (2, 1)) * [[58.0], [81.0]]
    return SIDE / 2 * (1 + 0.9999 * np.sin(2 * np.pi * (seconds / periods + rng.random((2, 1)))))


def fast_sweeps(rng, seconds):
    """About 2 samples to a pixel: straight lines at a random angle, which bounce off the map's edges."""
    angle, pixels = rng.uniform(0, 2 * np.pi), 0.4 * SAMPLE_RATE * seconds
    unfolded = np.outer([np.cos(angle), np.sin(angle)], pixels) + rng.uniform(0, 2 * SIDE, (2, 1))
    return 0.9999 * np.abs(unfolded % (2 * SIDE) - SIDE)


def make_problem(n_streams=100, n_samples=100_000, seed=1, pattern=lissajous):
    """Scans of a smooth sky, with white noise of 1 and drift."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((SIDE, SIDE))
    sky = (np.sin(x / 7) * np.cos(y / 11)).ravel()
    seconds = np.arange(n_samples) / SAMPLE_RATE
    frequency_hz = np.fft.rfftfreq(2 * n_samples, 1 / SAMPLE_RATE)[1:]
    amplitude = np.append(0, np.sqrt(1 + (frequency_hz / NOISE.knee_hz) ** NOISE.slope))
    signal, pixels = np.empty((n_streams, n_samples)), np.empty((n_streams, n_samples), np.int64)
    for stream in range(n_streams):
        column, row = pattern(rng, seconds).astype(int)
        pixels[stream] = row * SIDE + column
        noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(2 * n_samples)) * amplitude)[:n_samples]
        signal[stream] = sky[pixels[stream]] + noise
    return signal, pixels, sky


def toast_map(signal, pixels, with_prior):
    """TOAST's map and its seconds."""
    with tempfile.TemporaryDirectory() as scratch:
        problem, answer = Path(scratch, "problem.npz"), Path(scratch, "answer.npz")
        np.savez(
            problem, signal=signal, pixels=pixels, n_pixels=SIDE**2, baseline_length=BASELINE_LENGTH, **vars(NOISE)
        )
        python = os.environ.get("HPCSEP_TOAST_PYTHON", sys.executable)
        command = [python, Path(__file__).with_name("toast_peer.py"), problem, answer, *["prior"] * with_prior]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPI_DISABLE": "1"}
        done = subprocess.run(command, env=one_thread, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(f"TOAST failed under {python}; is it installed there?\n{done.stderr[-2000:]}")
        with np.load(answer) as found:
            return found["map"], float(found["seconds"])


def our_map(signal, pixels, with_prior, repeats=5):
    """The result and its best time, compilation apart."""
    seconds = []
    with threadpool_limits(1):
        for _ in range(repeats):
            started = time.process_time()
            result = destripe(signal, pixels, SIDE**2, BASELINE_LENGTH, prior=NOISE if with_prior else None)
            seconds.append(time.process_time() - started)
    return result, min(seconds)


def rows(n_streams=100, say=print):
    """It is an error if the maps differ without a prior, or if ours is the worse with one."""
    found = []
    for pattern, with_prior, work, beside, speed_up in [
        (lissajous, False, "`destripe`, 7 samples to a pixel", "TOAST MapMaker with Offset", 50),
        (fast_sweeps, False, "`destripe`, 2 samples to a pixel at random angles", "TOAST MapMaker with Offset", 50),
        (lissajous, True, "`destripe` with the offset prior", "TOAST with its noise prior", 30),
    ]:
        signal, pixels, sky = make_problem(n_streams, pattern=pattern)
        ours, our_seconds = our_map(signal, pixels, with_prior)
        theirs, their_seconds = toast_map(signal, pixels, with_prior)
        our_error, their_error, apart = (
            float(np.sqrt(np.cov(difference[ours.hits > 0], aweights=ours.weight[ours.hits > 0])))
            for difference in (ours.map - sky, theirs - sky, ours.map - theirs)
        )
        say(
            f"{work}: {ours.iterations} iterations; error {our_error:.5f}, TOAST's {their_error:.5f}; {apart:.1e} apart"
        )
        if not ours.converged or (our_error > their_error if with_prior else apart > 0.01 * our_error):
            raise RuntimeError(f"{work}: the map does not bear comparison with TOAST's")
        found.append(Row(work, beside, our_seconds, their_seconds, 1 / speed_up))
    return found
