"""Reduced scans of a known sky, made directly: a Lissajous scan at two angles, with drifting noise."""

from dataclasses import dataclass, field

import numpy as np

from hpcsep.io.level2 import write_scan
from hpcsep.job import load_job
from hpcsep.model.records import ScanRecord, UnitRecord
from hpcsep.model.scan import ReducedScan
from hpcsep.numerics import astrometry

RATE_HZ = 50.0


def blob(peak_k, fwhm_arcmin=4.5, east_arcmin=3.3, north_arcmin=-2.6, index=0.0):
    """A Gaussian source, as a function of the offsets from the field's centre in degrees, and of GHz."""

    def brightness(east, north, ghz):
        squared = (60 * east - east_arcmin) ** 2 + (60 * north - north_arcmin) ** 2
        return peak_k * np.exp(-4 * np.log(2) * squared / fwhm_arcmin**2) * (ghz / 30) ** index

    return brightness


def drift(rng, n_samples, white_k, knee_hz, slope):
    frequency_hz = np.fft.rfftfreq(2 * n_samples, 1 / RATE_HZ)[1:]
    amplitude = np.append(0, white_k * (frequency_hz / knee_hz) ** (slope / 2)) if knee_hz else 0
    return np.fft.irfft(np.fft.rfft(rng.standard_normal(2 * n_samples)) * amplitude)[:n_samples]


@dataclass
class Season:
    sources: list = field(default_factory=list)
    n_scans: int = 4
    feeds: tuple = (1, 4, 7)
    n_bands: int = 1
    most_sidebands: int = 4
    seconds: float = 100.0
    throw_deg: float = 0.5
    center_deg: tuple = (82.9, 12.3)
    azimuth_deg: float = 140.0
    white_k: object = 0.04  # or one for each feed
    knee_hz: float = 0.06
    slope: float = -8 / 3
    shared_drift: bool = True  # by all feeds, as the atmosphere is
    zenith_k: float = 8.0
    ground_k: float = 0.0
    seed: int = 0

    @property
    def edges_ghz(self):
        return np.linspace(26, 34, self.n_bands + 1)

    def brightness(self, east, north):
        """(band, ...)"""
        centres = (self.edges_ghz[1:] + self.edges_ghz[:-1]) / 2
        return np.array([sum((source(east, north, ghz) for source in self.sources), 0 * east) for ghz in centres])

    def truth(self, found):
        """The sky averaged over each pixel of a map, by that map's own WCS."""
        y, x = np.indices(found.map.shape[1:])
        dy, dx = (each.reshape(-1, 1, 1) for each in np.meshgrid(*2 * [np.linspace(-0.4, 0.4, 5)]))
        lon, lat = found.wcs.celestial.wcs_pix2world(x + dx, y + dy, 0)
        ra, dec = astrometry.galactic_to_icrs(lon, lat) if found.header["CTYPE1"].startswith("GLON") else (lon, lat)
        return self.brightness(*astrometry.offsets_deg(ra, dec, *self.center_deg)).mean(axis=1)

    def scans(self):
        return [self.scan(index) for index in range(self.n_scans)]

    def scan(self, index):
        rng, n, n_feeds = np.random.default_rng([self.seed, index]), int(self.seconds * RATE_HZ), len(self.feeds)
        t, n_sidebands = np.arange(n) / RATE_HZ, min(self.n_bands, self.most_sidebands)
        across, up = (self.throw_deg * np.sin(2 * np.pi * (t / period + rng.random())) for period in (11.7, 16.3))
        spot = 0.3 * self.throw_deg * np.exp(2j * np.pi * np.arange(n_feeds) / n_feeds)[:, None]
        offset = across + 1j * up + spot
        el = 45 + 3 * (index % 3) + offset.imag + 0.002 * t
        az = self.azimuth_deg + offset.real * 1.5 + 0.005 * (t - t.mean())
        on_sky = offset * np.exp(0.7j * (-1) ** index)
        ra, dec = astrometry.displaced(*self.center_deg, on_sky.real, on_sky.imag)

        white_k = np.broadcast_to(self.white_k, n_feeds)[:, None, None]
        drifts = [drift(rng, n, 1.0, self.knee_hz, self.slope) for _ in range(1 if self.shared_drift else n_feeds)]
        airmass = 1 / np.sin(np.radians(el))
        local = self.zenith_k * (airmass - airmass.mean()) + self.ground_k * np.sin(2 * (az - self.azimuth_deg) + index)
        data = self.brightness(on_sky.real, on_sky.imag).swapaxes(0, 1) + local[:, None]
        data += white_k * (rng.standard_normal(data.shape) + np.array(drifts)[:, None])

        mjd = 59300 + 0.5 * index + t / 86400
        units = [
            UnitRecord(feed, ra_deg=r[0], dec_deg=d[0], el_deg=e.mean(), fit_chi2=1.0)
            for feed, r, d, e in zip(self.feeds, ra, dec, el, strict=True)
        ]
        for unit in units:
            unit.tsys_k, unit.gain_information = [45.0] * n_sidebands, [6.0] * n_sidebands
        name = f"level2/scan-{index}.h5"
        record = ScanRecord(
            "raw.hd5", name, 100 + index, 1, "field", "lissajous", mjd[0], self.seconds, n, RATE_HZ, units
        )
        per_sideband = np.zeros((n_feeds, n_sidebands, n))
        return ReducedScan(
            record=record,
            provenance={},
            mjd=mjd,
            feeds=np.array(self.feeds),
            band_edges_ghz=self.edges_ghz,
            data_k=data,
            weight=np.ones((n_feeds, self.n_bands)) / white_k[:, 0] ** 2,
            band_sideband=np.tile(np.arange(self.n_bands) * n_sidebands // self.n_bands, (n_feeds, 1)),
            flags=per_sideband.astype("u1"),
            segment=np.zeros((n_feeds, n), int),
            ra_deg=ra,
            dec_deg=dec,
            az_deg=az % 360,
            el_deg=el,
            gain_to_k=np.full((n_feeds, n_sidebands), 45.0),
            frequency_ghz=np.linspace(26, 34, 4 * n_sidebands + 1)[1::2].reshape(n_sidebands, 2),
            tsys_k=np.full((n_feeds, n_sidebands, 2), 45.0),
            channel_flags=np.zeros((n_feeds, n_sidebands, 2)),
            effective_ghz=np.zeros((n_feeds, self.n_bands)),
            spectrum_hz=np.ones(1),
            **dict.fromkeys(("gain", "continuum_k", "slope_k_per_ghz", "residual_k"), per_sideband),
            **dict.fromkeys(("spectrum_before", "spectrum_after"), per_sideband[..., :1]),
        )

    def write(self, folder, scans=None, science="galactic"):
        """Level 2 and a job file in `folder`; returns the job file."""
        for scan in self.scans() if scans is None else scans:
            write_scan(folder / "out" / scan.record.level2, scan)
        (folder / "job.toml").write_text(
            f'science = "{science}"\n[input]\nlevel1 = "raw"\n[bands]\nwidth_ghz = {8 / self.n_bands}\n'
        )
        return folder / "job.toml"


def run_maps(job_file, *overrides, team=None, progress=None, records=None, inputs="inputs"):
    """The map stage on what `Season.write` left; returns the summary."""
    from hpcsep.io.level2 import open_scan
    from hpcsep.parallel.progress import Progress
    from hpcsep.parallel.team import Team
    from hpcsep.pipeline.mapping import make_maps

    def stored_records():
        for path in sorted((job_file.parent / "out" / "level2").glob("*.h5")):
            with open_scan(path) as file:
                yield file.record

    scans = stored_records if records is None else lambda: iter(records)
    return make_maps(load_job(job_file, overrides), scans, inputs, team or Team(), progress or Progress())


def product(job_file, name="continuum"):
    from hpcsep.io.map_reader import read_map

    return read_map(job_file.parent / "out" / "maps" / f"{name}.fits")


def mapped(folder, season, *overrides, scans=None):
    job_file = season.write(folder, scans)
    run_maps(job_file, *overrides)
    return product(job_file)


def fit(found, truth=None, plane=0):
    """The amplitude of `truth` in a map, and the map's error (NaN if unobserved) less its level and gradient."""
    y, x = np.indices(found.map.shape[1:])
    weight, sky_k = found.weight[plane].astype(float), found.map[plane].astype(float)
    seen, true_k = weight > 0, 0 * weight if truth is None else truth[plane]

    def solve(templates, data, weight):
        design = np.array([each[seen] * np.sqrt(weight[seen]) for each in templates]).T
        return np.linalg.lstsq(design, data[seen] * np.sqrt(weight[seen]), rcond=None)[0]

    tilt = [np.ones_like(x), x, y]
    error = sky_k - true_k - np.tensordot(solve(tilt, sky_k - true_k, weight), tilt, 1)
    # WEIGHT discounts a bright source's own pixels, and would leave its amplitude to the noise around it.
    return solve([true_k, *tilt], sky_k, found.white_weight[plane].astype(float))[0], error


def chi2(found, truth=None, plane=0):
    return np.nanmean(fit(found, truth, plane)[1] ** 2 * found.weight[plane])


def rms_k(found, truth=None, plane=0):
    return np.sqrt(
        np.nansum(fit(found, truth, plane)[1] ** 2 * found.white_weight[plane]) / found.white_weight[plane].sum()
    )


if __name__ == "__main__":  # python -m tests.mapmaking.synthetic JOB [section.key=value ...], on any number of ranks
    import sys
    from pathlib import Path

    from hpcsep.cli.common import ranks
    from hpcsep.store.lease import leased

    with ranks() as (team, progress), leased(load_job(sys.argv[1]), "map", team):
        run_maps(Path(sys.argv[1]), *sys.argv[2:], team=team, progress=progress)
