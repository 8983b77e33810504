"""Line cubes and the frequencies of bands, from a southern telescope whose Doppler shifts astropy works out."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.time import Time

import hpcsep
from hpcsep.errors import JobError
from hpcsep.instruments import registered
from hpcsep.instruments.recording import KnownTsys
from hpcsep.job import load_job
from hpcsep.numerics.astrometry import site_location
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.report.inspection import skymap
from tests.instruments.dish import BEAM_ARCMIN, CENTRE, RATE_HZ, Dish, recording, write

LIGHT_KMS, N_CHANNELS, TSYS_K = 299792.458, 128, 50.0
CHANNEL_GHZ = 4e-4  # 6 km/s
FREQUENCY_GHZ = 20.0 + CHANNEL_GHZ * np.array([np.arange(N_CHANNELS), 400 - np.arange(N_CHANNELS)])
REST_GHZ, VELOCITY_KMS, WIDTH_KMS, LINE_K = (20.028, 20.137), 30.0, 15.0, 20.0
LINES = ["science=lines", f"lines.rest_ghz={list(REST_GHZ)}", "lines.velocity_kms=[-10, 70]", "lines.channel_kms=4"]


def gaussian(distance, fwhm):
    return np.exp(-4 * np.log(2) * (distance / fwhm) ** 2)


def image(ra_deg, dec_deg):
    return gaussian(SkyCoord(ra_deg, dec_deg, unit="deg").separation(SkyCoord(*CENTRE, unit="deg")).arcmin, BEAM_ARCMIN)


def pointing(index):
    east, north = 0.25 * np.sin(2 * np.pi * np.arange(1300) / RATE_HZ / np.array([[3.71], [5.93]]) + index)
    return {"ra_deg": CENTRE[0] + east / 0.766, "dec_deg": CENTRE[1] + north}


def scan(index, frequency_ghz, spectrum_k, days=0, dead=slice(0)):
    """`spectrum_k` takes LSRK frequencies."""
    base = recording(index, "tsys", n_channels=1, **pointing(index))
    mjd, field = base.mjd + days * 0.99727, SkyCoord(*CENTRE, unit="deg")
    kms = field.radial_velocity_correction(obstime=Time(mjd[650], format="mjd"), location=site_location(Dish.site))
    kms = kms.to_value(u.km / u.s) + 20 * np.cos(field.separation(SkyCoord(270.9595, 30.0047, unit="deg")).rad)
    sky_k = spectrum_k(frequency_ghz / (1 + kms / LIGHT_KMS))[..., None] * image(base.ra_deg, base.dec_deg)
    sigma = (1e9 * abs(frequency_ghz[0, 1] - frequency_ghz[0, 0]) / RATE_HZ) ** -0.5
    power = (TSYS_K + sky_k) * (1 + sigma * np.random.default_rng(index).standard_normal(sky_k.shape))
    power[0, dead] = 0
    calibration = KnownTsys(np.full((1, *frequency_ghz.shape), TSYS_K))
    return replace(base, mjd=mjd, frequency_ghz=frequency_ghz, power=power[None].astype("f4"), calibration=calibration)


def lines_k(ghz, line_k=LINE_K):
    lines = sum(gaussian(LIGHT_KMS * (1 - ghz / rest) - VELOCITY_KMS, WIDTH_KMS) for rest in REST_GHZ)
    return line_k * lines + 5 * (ghz / 20) ** -2.1


def season(folder, spectrum_k=lines_k, **options):
    return write(folder, *(scan(i, FREQUENCY_GHZ, spectrum_k, days, **options) for i, days in enumerate((-100, 90))))


def run(job_file, *overrides):
    return hpcsep.run(load_job(job_file, [*overrides, "map.pixel_arcmin=1.5"]), instrument=Dish)


def spectrum(cube, scans=(0, 1)):
    """The source's peak in each plane, and where it does not reach. Pixels have few samples, so it is binned alike."""
    ra_deg, dec_deg = np.hstack([list(pointing(index).values()) for index in scans])
    pixel = cube.wcs.celestial.world_to_array_index_values(ra_deg, dec_deg)
    total, hits = np.zeros((2, *cube.map.shape[1:]))
    np.add.at(total, pixel, image(ra_deg, dec_deg))
    np.add.at(hits, pixel, 1)
    shape, seen = total / hits.clip(1), cube.weight.any(axis=0)
    design = np.stack([shape[seen], np.ones(seen.sum())], axis=1)
    return np.linalg.lstsq(design, np.nan_to_num(cube.map[:, seen]).T)[0][0], (shape < 1e-5) & cube.weight.all(axis=0)


def moments(cube, scans=(0, 1)):
    kelvin, kms = spectrum(cube, scans)[0], cube.wcs.spectral.pixel_to_world(np.arange(len(cube.map))).to_value("km/s")
    assert kms == pytest.approx(cube.velocity_kms)
    return kelvin.sum() * 4 / (1.0645 * LINE_K * WIDTH_KMS), np.average(kms, weights=kelvin)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    job = season(tmp_path_factory.mktemp("lines"))
    return run(job, *LINES, f"lines.rest_ghz={[*REST_GHZ, 22.0]}", "map.noise_maps=1", "map.splits=half")


def test_bright_lines_keep_their_velocity_and_area_on_every_date(result):
    own = [hpcsep.read_map(result.directory / each["path"]) for each in result.summary["lines"][:2]]
    cubes = (result.map, *own, result.splits["half"]["a"], result.splits["half"]["b"])
    for cube, scans in zip(cubes, [(0, 1)] * 3 + [(0,), (1,)], strict=True):
        assert (cube.header["CTYPE3"], cube.header["SPECSYS"]) == ("VRAD", "LSRK")
        area, velocity_kms = moments(cube, scans)
        assert area == pytest.approx(1, abs=0.03)
        assert velocity_kms == pytest.approx(VELOCITY_KMS, abs=0.3)
    assert [cube.header["RESTFRQ"] / 1e9 for cube in own] == pytest.approx(REST_GHZ)
    assert np.median(result.map.weight[own[0].weight > 0] / own[0].weight[own[0].weight > 0]) > 1.7
    assert "20 planes of 4 km/s" in "".join(skymap.summarise(result.directory / "maps/lines.fits"))


def test_weights_and_noise_maps_have_the_stacks_variance_and_correlation(result):
    away, header = spectrum(result.map)[1], result.map.header
    for cube in (result.map, hpcsep.read_map(result.directory / "maps/noise/lines-1.fits")):
        noise = (cube.map * cube.weight**0.5)[:, away]
        assert noise.var(axis=1).max() < 1.25
        noise = noise[
            abs(cube.velocity_kms - VELOCITY_KMS) > WIDTH_KMS
        ]  # where no structure in a pixel adds to the error
        assert noise.var() == pytest.approx(1, abs=0.1)
        assert np.mean(noise[1:6] * noise[:5]) == pytest.approx(header["PLCORR1"] + header["BASECORR"], abs=0.07)
    assert header["PLCORR1"] > 0.3


def test_a_line_outside_the_band_is_told(result):
    assert [text for text in result.summary["warnings"] if text.startswith("The line at")] == [
        "The line at 22.000000 GHz has no data and is not in the stack: 21.998 GHz is outside the band, "
        "or its channels or those beside it are masked or cut."
    ]


def test_masked_channels_are_told_and_the_other_line_fills_the_stack(tmp_path):
    found = run(season(tmp_path, dead=slice(60, 70)), *LINES)
    assert VELOCITY_KMS - 6 in found.summary["lines"][0]["short_of_data_kms"]
    assert any("20.028000 GHz has lost" in text for text in found.summary["warnings"])
    assert moments(found.map)[0] == pytest.approx(1, abs=0.03)


def test_frequencies_taken_as_edges_move_the_sidebands_opposite_ways(tmp_path):
    found = run(season(tmp_path), *LINES, "instrument.stored_frequency=edge")
    velocities = [moments(hpcsep.read_map(found.directory / each["path"]))[1] for each in found.summary["lines"]]
    assert velocities == pytest.approx([VELOCITY_KMS - 3, VELOCITY_KMS + 3], abs=0.3)


def test_a_lim_cube_can_be_lsrk_and_names_its_line(tmp_path):
    bands = ["bands.start_ghz=20.02", "bands.stop_ghz=20.032", "bands.width_ghz=0.0004", "bands.frame=lsrk"]
    job = season(tmp_path, lambda ghz: lines_k(ghz, 4.0))
    cube = run(job, "science=lim", *bands, f"spectrum.rest_ghz={REST_GHZ[0]}", "pca.enabled=false").map
    assert (cube.header["CTYPE3"], cube.header["SPECSYS"], cube.header["RESTFRQ"]) == ("FREQ", "LSRK", 20.028e9)
    kelvin = spectrum(cube)[0]
    line = (kelvin - np.median(kelvin)) * (abs(cube.velocity_kms - VELOCITY_KMS) < 20)
    assert np.average(cube.velocity_kms, weights=line) == pytest.approx(VELOCITY_KMS, abs=1)  # three sigma


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("lines.rest_ghz=[]", "needs lines.rest_ghz"),
        ("lines.rest_ghz=[1420.4]", "No line of lines.rest_ghz"),
        ("lines.channel_kms=7", "end it at 74"),
        ("lines.velocity_kms=[-500, 500]", "continuum cannot be told"),
        ("bands.width_ghz=1", "does not apply to lines"),
        ("science=galactic", 'needs science = "lines"'),
    ],
)
def test_a_wrong_job_is_refused(result, change, message):
    with pytest.raises(JobError, match=message), registered(Dish):
        stages.run(load_job(result.job.path, [*LINES, change]), Team(), Progress())


def steep(folder, **options):
    ghz = 20 + np.arange(2)[:, None] + (np.arange(32) + 0.5) / 32
    return write(folder, *(scan(index, ghz, lambda ghz: 10 * (ghz / 20) ** -3, **options) for index in range(2)))


def test_a_band_that_has_lost_most_channels_holds_the_sky_at_its_centre(tmp_path):
    found = run(steep(tmp_path, dead=slice(0, 24)))
    ratio = np.divide(*spectrum(found.map)[0] / found.map.frequency_ghz**-3)
    assert ratio == pytest.approx(1, abs=0.008)  # unmoved, it would be 5% low
    assert found.map.effective_ghz == pytest.approx([20.5, 21.5])
    level2 = next(found.scans())
    away = image(level2.ra_deg[0], level2.dec_deg[0]) < 1e-6
    assert level2.data_k[0][:, away].var(axis=1) * level2.weight[0] == pytest.approx(1, abs=0.15)


def test_a_band_that_the_receiver_does_not_fill_gives_its_effective_frequency(tmp_path):
    found = run(steep(tmp_path), "bands.start_ghz=19", "bands.stop_ghz=23", "bands.width_ghz=2")
    assert found.map.frequency_ghz == pytest.approx([20, 22])
    assert found.map.effective_ghz == pytest.approx([20.5, 21.5])
    assert any("labelled 20 GHz holds the sky at 20.5 GHz" in text for text in found.summary["warnings"])
