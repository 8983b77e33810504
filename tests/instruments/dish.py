"""A telescope that hpcsep does not know, in the southern hemisphere, with files made from first principles."""

import pickle

import numpy as np
from astropy.coordinates import SkyCoord

from hpcsep.instruments import Instrument, registered
from hpcsep.instruments.recording import Diode, KnownGain, KnownTsys, Recording, Vane
from hpcsep.io.map_reader import read_map
from hpcsep.job import load_job
from hpcsep.model.observation import Site
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages

CENTRE, BEAM_ARCMIN, PEAK_K, DIODE_K, RATE_HZ = (160.0, -40.0), 6.0, 2.0, 3.0, 20.0
TRANSIT_MJD = 60400.52  # of the centre at the site, during the night
_MARK = b"DISH"


class Dish(Instrument):
    name = "dish"
    site = Site(148.26, -33.0, 400.0)
    beam_arcmin = BEAM_ARCMIN

    def recognises(self, path):
        with path.open("rb") as file:
            return file.read(4) == _MARK

    def read(self, path):
        return pickle.loads(path.read_bytes()[4:])


def recording(index=0, calibration="diode", n_sidebands=2, n_channels=16, feeds=(1,), low_ghz=20.0, **changes):
    """A raster of one minute, along RA for an even `index` and along Dec for an odd one."""
    rng, seconds = np.random.default_rng([index, round(low_ghz)]), np.arange(1300) / RATE_HZ
    offsets = 0.3 * np.sin(2 * np.pi * seconds / 5), 0.3 * (2 * seconds / seconds[-1] - 1)
    east, north = offsets if index % 2 == 0 else offsets[::-1]
    sky_k = PEAK_K * np.exp(-4 * np.log(2) * (east**2 + north**2) / (BEAM_ARCMIN / 60) ** 2)
    shape = len(feeds), n_sidebands, n_channels
    tsys_k = np.broadcast_to(np.linspace(50, 60, n_sidebands)[:, None], shape)
    gain = 1e3 * rng.uniform(0.5, 2, shape)
    on = {"diode": seconds % 10 < 1.5, "fast diode": np.arange(seconds.size) % 2 == 0, "vane": seconds < 3}.get(
        calibration
    )

    def power(added_k):
        noise = 1 + rng.standard_normal((*shape, seconds.size)) / np.sqrt(1e9 / n_channels / RATE_HZ)
        return (gain[..., None] * (tsys_k[..., None] + sky_k + added_k) * noise).astype(np.float32)

    added_k = 0 if on is None else on * (290 - 2.725 if calibration == "vane" else DIODE_K)
    calibrations = {
        "diode": lambda: Diode(DIODE_K, on),
        "fast diode": lambda: Diode(DIODE_K, on),
        "phases": lambda: Diode(DIODE_K, on_power=power(DIODE_K)),
        "unknown diode": lambda: Diode(None, on_power=power(DIODE_K)),
        "vane": lambda: Vane(290.0, on),
        "tsys": lambda: KnownTsys(tsys_k),
        "gain": lambda: KnownGain(1 / gain),
        "none": lambda: None,
    }
    fields = {
        "mjd": TRANSIT_MJD + index / 100 + seconds / 86400,
        "frequency_ghz": low_ghz + np.arange(n_sidebands)[:, None] + (np.arange(n_channels) + 0.5) / n_channels,
        "channel_ghz": 1 / n_channels,
        "power": power(added_k),
        "calibration": calibrations[calibration](),
        "ra_deg": CENTRE[0] + east / np.cos(np.radians(CENTRE[1])),
        "dec_deg": CENTRE[1] + north,
        "feeds": feeds,
        "source": "blob",
    }
    return Recording(**fields | changes)


def write(folder, *contents):
    """One file for each recording or mapping of recordings, and a job. Returns the job's path."""
    (folder / "raw").mkdir(parents=True, exist_ok=True)
    for index, content in enumerate(contents):
        (folder / "raw" / f"{index}.dat").write_bytes(_MARK + pickle.dumps(content))
    grid = f"center_deg = {list(CENTRE)}\nsize_deg = 0.75\npixel_arcmin = 1.8"
    (folder / "job.toml").write_text(f'[input]\nlevel1 = "raw"\n[destriper]\nnoise_draws = 1\n[map]\n{grid}\n')
    return folder / "job.toml"


def observed(folder, **options):
    return write(folder, recording(0, **options), recording(1, **options))


def run(job_file, *overrides):
    with registered(Dish):
        stages.run(load_job(job_file, overrides), Team(), Progress())
    return read_map(job_file.parent / "out/maps/continuum.fits")


def amplitudes(found):
    """Of the source in each plane, as a share of what was put in. A level and a gradient are fitted too."""
    y, x = np.indices(found.map.shape[1:])
    arcmin = found.wcs.celestial.pixel_to_world(x, y).separation(SkyCoord(*CENTRE, unit="deg")).arcmin
    width2 = BEAM_ARCMIN**2 + 8 * np.log(2) * 1.8**2 / 12  # the pixels blur it
    source = PEAK_K * BEAM_ARCMIN**2 / width2 * np.exp(-4 * np.log(2) * arcmin**2 / width2)
    design = np.stack([source, np.ones(x.shape), x, y], axis=-1)
    fits = [np.linalg.lstsq(design[np.isfinite(plane)], plane[np.isfinite(plane)])[0][0] for plane in found.map]
    return np.array(fits)
