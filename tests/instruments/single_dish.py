"""Small fitszilla and SDFITS files of a known source, written with astropy alone."""

import numpy as np
from astropy import units as u
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.wcs import WCS

from hpcsep.numerics.astrometry import use_offline_astropy
from tests.support import hpcsep

use_offline_astropy()
SOURCE = SkyCoord(94.23, 22.58, unit="deg")
CENTRE = SkyCoord(94.2, 22.6, unit="deg")
PEAK_K, BEAM_ARCMIN, TSYS_K, DIODE_K = 1.0, 3.0, 30.0, 4.0
SARDINIA = EarthLocation.from_geodetic(9.24515, 39.49304, 650)
GREEN_BANK = EarthLocation.from_geodetic(-79.83983, 38.43312, 824.6)


def source_k(where):
    return PEAK_K * np.exp(-4 * np.log(2) * (where.separation(SOURCE).arcmin / BEAM_ARCMIN) ** 2)


def raster(n_rows=13, n_samples=120):
    """Rows 1′ apart and 24′ long, first along RA and then along Dec."""
    along = np.linspace(-12, 12, n_samples) * u.arcmin
    across = [np.full(n_samples, step) * u.arcmin for step in np.arange(n_rows) - n_rows // 2]
    offsets = [(along, each) for each in across] + [(each, along) for each in across]
    return [CENTRE.spherical_offsets_by(*pair) for pair in offsets]


def mapped_source(folder, extra=""):
    """Map `folder`/raw. Gives the source's peak in each plane, its miss in arcmin, and what was printed."""
    from scipy.optimize import least_squares

    job = f"[input]\nlevel1 = ['raw']\n[output]\ndirectory = 'out'\n[instrument]\nbeam_arcmin = {BEAM_ARCMIN}\n"
    (folder / "job.toml").write_text(job + "[map]\npixel_arcmin = 0.5\n" + extra)
    done = hpcsep("run", folder / "job.toml")
    with fits.open(folder / "out/maps/continuum.fits") as hdus:
        cube, wcs = hdus["MAP"].data.astype(float), WCS(hdus["MAP"].header).celestial
    planes = [plane for plane in cube if np.isfinite(plane).any()]
    y, x = np.nonzero(np.isfinite(planes).all(axis=0))
    east, north = (angle.arcmin for angle in SOURCE.spherical_offsets_to(wcs.pixel_to_world(x, y).icrs))

    def misfit(p, plane):
        radius = np.hypot(east - p[1], north - p[2]) / BEAM_ARCMIN
        return p[0] * np.exp(-4 * np.log(2) * radius**2) + p[3] + p[4] * east + p[5] * north - plane[y, x]

    found = np.array([least_squares(misfit, [0.5, 0.5, 0.5, 0, 0, 0], args=(plane,)).x for plane in planes])
    return found[:, 0], np.hypot(found[:, 1], found[:, 2]).max(), done.stdout + done.stderr


def _table(name, columns):
    hdu = fits.table_to_hdu(Table(columns))
    hdu.name = name
    return hdu


def write_fitszilla(
    path,
    track=None,
    number=0,
    *,
    kind="simple",
    bins=1,
    horns=((0, 0),),
    derotator=-9999.99,
    on=None,
    table=True,
    **more,
):
    """One subscan at 25 Hz. `horns` are offsets in arcmin, and `more` is added to the primary header.

    Input n has 20 (n + 1) counts per kelvin. Returns each horn's true positions.
    """
    track = raster(1)[0] if track is None else track
    rng, n_inputs = np.random.default_rng(number), 2 * len(horns)
    time = Time(56811.4 + (number * 8 + np.arange(len(track)) / 25) / 86400, format="mjd")
    frame = AltAz(obstime=time, location=SARDINIA)
    centre, turn = track.transform_to(frame), derotator if abs(derotator) < 7 else 0
    turned = [(x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)) for x, y in horns]
    seen = [centre.spherical_offsets_by(*(pair * u.arcmin)).icrs if any(pair) else track for pair in turned]
    lit = np.broadcast_to(more.get("SIGNAL") == "REFCAL" if on is None else on, len(track))
    kelvin = [TSYS_K + source_k(seen[n // 2]) + DIODE_K * lit for n in range(n_inputs)]
    noise = 1 + (680e6 / bins / 25) ** -0.5 * rng.standard_normal((n_inputs, len(track), bins))
    counts = [20 * (n + 1) * kelvin[n][:, None] * noise[n] for n in range(n_inputs)]
    per_section = 2 if kind == "stokes" else 1
    if kind == "stokes":
        cross = rng.standard_normal((len(track), 2 * bins))
        power = {f"Ch{n}": np.hstack([*counts[2 * n : 2 * n + 2], cross]) for n in range(len(horns))}
    elif kind == "2016":
        power = {"SPECTRUM": np.hstack(counts)}
    else:
        power = {f"Ch{n}": each.squeeze() for n, each in enumerate(counts)}
    ones, ids = np.ones(n_inputs), np.arange(n_inputs // per_section)
    sections = {"id": ids, "type": [kind] * ids.size, "bins": [bins] * ids.size}
    inputs = {"feed": np.arange(n_inputs) // 2, "ifChain": np.arange(n_inputs) % 2}
    inputs |= {"polarization": ["LCP", "RCP"] * len(horns), "section": np.arange(n_inputs) // per_section}
    inputs |= {"frequency": 6900 * ones, "bandWidth": 680 * ones, "localOscillator": 6800 * ones, "attenuation": ones}
    inputs["calibrationMark" if number % 2 else "calibratonMark"] = DIODE_K * ones
    if kind == "2016":
        inputs["bandWidthRoach2"] = 1000 * ones
    elif bins > 1:
        sections |= {"frequency": [0.0] * ids.size, "bandWidth": [1000.0] * ids.size}
    data = {"time": time.mjd, "raj2000": track.ra.rad, "decj2000": track.dec.rad, "az": centre.az.rad}
    data |= {"el": centre.alt.rad, "derot_angle": np.full(len(track), derotator)}
    data |= {"flag_cal": lit * (on is not None) * 1.0, "flag_track": (np.arange(len(track)) > 1).astype(np.int32)}
    temperatures = [table * each.mean(axis=1)[:-1] / 20 / (n + 1) for n, each in enumerate(counts)]
    if kind == "stokes":
        temperatures = [np.stack(temperatures[2 * n : 2 * n + 2], axis=1) for n in range(len(horns))]
    primary = fits.PrimaryHDU()
    primary.header.update({"ANTENNA": "SRT", "SOURCE": "field"})
    keywords = {"SiteLongitude": SARDINIA.lon.rad, "SiteLatitude": SARDINIA.lat.rad, "SiteHeight": 650.0}
    for name, value in (keywords | {"SubScanID": number, "SubScanType": "RA"} | more).items():
        primary.header[f"HIERARCH {name}" if len(name) > 8 else name] = value
    x, y = np.radians(horns).T / 60
    tables = {
        "SECTION TABLE": sections,
        "RF INPUTS": inputs,
        "FEED TABLE": {"id": np.arange(len(horns)), "xOffset": x, "yOffset": y},
        "DATA TABLE": data | {name: values.astype(np.float32) for name, values in power.items()},
        "ANTENNA TEMP TABLE": {f"Ch{n}": each for n, each in enumerate(temperatures)},
    }
    path.parent.mkdir(exist_ok=True)
    fits.HDUList([primary, *(_table(*each) for each in tables.items())]).writeto(path)
    return seen


def sdfits_rows(track=None, scan=1, *, diode=True, load_k=None, windows=(4.6e9,), codes=(-5, -6), **columns):
    """One scan of 0.2 s integrations and 16 falling channels. `columns` replace the usual values."""
    track = raster(1, 40)[0] if track is None else track
    rng, rows = np.random.default_rng(scan), []
    start = Time("2017-05-17T19:00:00") + (scan * 30 + np.arange(len(track)) * 0.2) * u.s
    horizontal = track.transform_to(AltAz(obstime=start + 0.1 * u.s, location=GREEN_BANK))
    sky_k = TSYS_K + (source_k(track) if load_k is None else np.full(len(track), load_k))
    usual = {"SCAN": scan, "DATE-OBS": start.isot, "DURATION": 0.1 if diode else 0.2, "OBJECT": "field", "FDNUM": 0}
    usual |= {"OBSMODE": "RALongMap:NONE:TPWCAL", "CRPIX1": 9.0, "CDELT1": -5e6, "SIG": "T", "TSYS": 1.0}
    usual |= {"CTYPE2": "RA", "CRVAL2": track.ra.deg, "CRVAL3": track.dec.deg, "RADESYS": "FK5", "EQUINOX": 2000.0}
    usual |= {"AZIMUTH": horizontal.az.deg, "ELEVATIO": horizontal.alt.deg, "TCAL": DIODE_K if diode else 1.0}
    for window, hz in enumerate(windows):
        for code in codes:
            for phase in "TF" if diode else "F":
                gain = 1e6 * (window + abs(code)) * np.linspace(1, 2, 16)
                noise = 1 + (5e6 * usual["DURATION"]) ** -0.5 * rng.standard_normal((len(track), 16))
                power = (sky_k + DIODE_K * (phase == "T"))[:, None] * gain * noise * (code > -7)
                table = Table({"DATA": power.astype(np.float32)})
                own = {"IFNUM": window, "CRVAL1": hz, "CRVAL4": code, "CAL": phase}
                for name, value in (usual | own | columns).items():
                    table[name] = value
                rows.append(table)
    return rows


def write_sdfits(path, *tables, site=True):
    """Each table is a list of `sdfits_rows`, which are shuffled."""
    from astropy.table import vstack

    hdus = [fits.PrimaryHDU()]
    for rows in tables:
        whole = vstack(rows)
        hdus.append(_table("SINGLE DISH", whole[np.random.default_rng(0).permutation(len(whole))]))
        if site:
            hdus[-1].header.update(TELESCOP="NRAO_GBT", SITELONG=-79.83983, SITELAT=38.43312, SITEELEV=824.6)
    path.parent.mkdir(exist_ok=True)
    fits.HDUList(hdus).writeto(path)
    return path
