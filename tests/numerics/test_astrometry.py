import numpy as np
import pytest

from hpcsep.instruments.comap.telescope import SITE
from hpcsep.numerics import astrometry
from tests.support import run_python

ARCSEC = 1 / 3600


@pytest.fixture(scope="module")
def frame():
    location = astrometry.site_location(SITE)
    from astropy.coordinates import AltAz
    from astropy.time import Time

    return AltAz(obstime=Time(58900 + np.array([0, 0.0017, 0.31, 400.6]), format="mjd"), location=location)


def test_horizontal_coordinates_agree_with_astropy_and_invert(frame):
    from astropy.coordinates import SkyCoord

    ra, dec, mjd = np.array([10, 359.99, 170, 250]), np.array([41, 0, 52.5, -20]), frame.obstime.mjd
    expected = SkyCoord(ra, dec, unit="deg").transform_to(frame)
    az, el = astrometry.icrs_to_horizontal(ra, dec, mjd, SITE)
    assert astrometry.separation_deg(az, el, expected.az.deg, expected.alt.deg).max() < ARCSEC
    assert astrometry.separation_deg(ra, dec, *astrometry.horizontal_to_icrs(az, el, mjd, SITE)).max() < 0.01 * ARCSEC


@pytest.mark.parametrize("body", ["sun", "moon", "jupiter", "venus"])
def test_bodies_agree_with_astropy(frame, body):
    from astropy.coordinates import get_body

    expected = get_body(body, frame.obstime, frame.location).transform_to(frame)
    az, el = astrometry.body_horizontal(body, frame.obstime.mjd, SITE)
    assert astrometry.separation_deg(az, el, expected.az.deg, expected.alt.deg).max() < 2 * ARCSEC
    assert astrometry.body_icrs(body, frame.obstime.mjd, SITE)[2] == pytest.approx(expected.distance.au, rel=2e-4)


def test_galactic_centre():
    assert astrometry.galactic_to_icrs(0, 0) == pytest.approx((266.40499, -28.93617), abs=1e-4)
    assert astrometry.icrs_to_galactic(*astrometry.galactic_to_icrs(30, -2)) == pytest.approx((30, -2))


@pytest.mark.parametrize("center", [(0.1, 0), (200, 89.9), (80, -40)])
def test_offsets_keep_distance_and_invert(center):
    east, north = np.array([0, -0.5, 3]), np.array([0, 0.4, -4])
    points = astrometry.displaced(*center, east, north)
    assert astrometry.separation_deg(*points, *center) == pytest.approx(np.hypot(east, north), abs=1e-9)
    np.testing.assert_allclose(astrometry.offsets_deg(*points, *center), [east, north], atol=1e-9)


def test_a_bad_time_spoils_only_its_own_sample():
    with np.errstate(invalid="ignore"):
        _, el = astrometry.body_horizontal("sun", [59000.8, np.nan], SITE)
    assert np.isfinite(el).tolist() == [True, False]


def test_a_future_date_needs_no_download_and_gives_no_warning(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    script = """
import sys
from hpcsep.instruments.comap.telescope import SITE
from hpcsep.numerics import astrometry
sys.addaudithook(lambda event, _: event in ("socket.connect", "socket.getaddrinfo") and sys.exit(event))
location = astrometry.site_location(SITE)
from astropy.coordinates import AltAz, SkyCoord
from astropy.time import Time
seen = SkyCoord(80, 20, unit="deg").transform_to(AltAz(obstime=Time(70000.5, format="mjd"), location=location))
print(astrometry.separation_deg(seen.az.deg, seen.alt.deg, *astrometry.icrs_to_horizontal(80, 20, 70000.5, SITE)))
"""
    done = run_python("-c", script)
    assert done.stderr == ""
    assert float(done.stdout) < 15 * ARCSEC  # a second of the Earth's rotation is unknown by then
