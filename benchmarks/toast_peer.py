"""TOAST's side of benchmarks/destriper.py: `python toast_peer.py PROBLEM.npz ANSWER.npz [prior]`.

It runs in its own process, and needs only TOAST. Its pointing is expanded before the clock starts and kept in memory,
and it writes no files, so the time is that of its fastest way to the map.
"""

import sys
import tempfile
import time

import numpy as np
import toast
from astropy import units
from astropy.table import QTable
from toast.noise_sim import AnalyticNoise
from toast.observation import default_values as names


def _observation(comm, problem):
    n_streams, n_samples = problem["signal"].shape
    detectors, rate = [f"d{index:04d}" for index in range(n_streams)], float(problem["sample_rate"])
    table = QTable({"name": detectors, "quat": np.tile([0.0, 0, 0, 1], (n_streams, 1))})
    focalplane = toast.Focalplane(table, sample_rate=rate * units.Hz, field_of_view=1 * units.deg)
    telescope = toast.Telescope("bench", focalplane=focalplane, site=toast.SpaceSite("bench"))
    observation = toast.Observation(comm, telescope, n_samples=n_samples, name="bench")
    shared = {
        names.times: np.arange(n_samples) / rate,
        names.shared_flags: np.zeros(n_samples, np.uint8),
        names.boresight_radec: np.tile([0.0, 0, 0, 1], (n_samples, 1)),
    }
    for name, values in shared.items():
        observation.shared.create_column(name, values.shape, values.dtype)
        observation.shared[name].set(values, offset=(0,) * values.ndim, fromrank=0)
    observation.detdata.create(names.det_data, units=units.K)
    observation.detdata.create(names.det_flags, dtype=np.uint8)
    observation.detdata[names.det_data][:] = problem["signal"]

    model = {
        "rate": rate * units.Hz,
        "fmin": 1e-5 * units.Hz,
        "fknee": float(problem["knee_hz"]) * units.Hz,
        "alpha": -float(problem["slope"]),
        "NET": rate**-0.5 * units.K * units.s**0.5,
    }
    by_detector = {key: dict.fromkeys(detectors, value) for key, value in model.items()}
    observation["noise_model"] = AnalyticNoise(detectors=detectors, **by_detector)
    return observation


def make_map(problem, use_prior, folder):
    data = toast.Data(toast.Comm(world=None))
    data.obs.append(_observation(data.comm, problem))
    pointing = toast.ops.PointingDetectorSimple()
    pixels = toast.ops.PixelsHealpix(nside=64, nside_submap=16, detector_pointing=pointing)
    weights = toast.ops.StokesWeights(mode="I", detector_pointing=pointing)
    pixels.apply(data)
    weights.apply(data)
    data.obs[0].detdata[names.pixels][:] = problem["pixels"]

    step = int(problem["baseline_length"]) / float(problem["sample_rate"]) * units.s
    offsets = toast.templates.Offset(step_time=step, noise_model="noise_model", use_noise_prior=use_prior)
    no_files = {f"write_{name}": False for name in ("binmap", "hits", "cov", "rcond")}
    maker = toast.ops.MapMaker(
        name="maker",
        binning=toast.ops.BinMap(pixel_pointing=pixels, stokes_weights=weights, full_pointing=True),
        template_matrix=toast.ops.TemplateMatrix(templates=[offsets]),
        convergence=1e-12,  # of the squared residual
        iter_min=2000,  # or it gives up, short of that residual, where ten iterations fail to halve it
        iter_max=2000,
        keep_final_products=True,
        write_map=False,
        output_dir=folder,
        **no_files,
    )
    started = time.process_time()
    maker.apply(data)
    seconds = time.process_time() - started

    found = data["maker_map"]
    sky = np.zeros((found.distribution.n_submap, found.distribution.n_pix_submap))
    sky[found.distribution.local_submaps] = found.data[..., 0]
    return sky.ravel()[: int(problem["n_pixels"])], seconds


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sky, seconds = make_map(dict(np.load(sys.argv[1])), sys.argv[3:] == ["prior"], scratch)
    np.savez(sys.argv[2], map=sky, seconds=seconds)
