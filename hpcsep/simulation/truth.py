"""What a simulation put in, to hold the pipeline's products against."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import hpcsep
from hpcsep.errors import DataError, JobError
from hpcsep.instruments.comap.writer import level1_name
from hpcsep.io.atomic import read_json, write_json
from hpcsep.io.map_reader import open_map
from hpcsep.io.sky_image import read_sky_image
from hpcsep.simulation import receiver, sky
from hpcsep.simulation.environment import air_k
from hpcsep.simulation.observation import FeedObservation
from hpcsep.simulation.settings import Settings, check_settings
from hpcsep.simulation.telescope import Schedule, to_datetime

TRUTH_NAME = "truth.json"
_KIND, _VERSION = "hpcsep-truth", 1
_SUBPIXELS = (-0.35355, 0, 0.35355)  # Chebyshev's nodes: their plain mean is exact for a cubic


def level1_path(schedule: Schedule) -> Path:
    """Return the path of an observation's file, relative to the simulation's folder."""
    return "level1" / level1_name(schedule.obsid, to_datetime(schedule.start_mjd))


@dataclass(frozen=True)
class Truth:
    """What a simulation put into its data: the sky, the gains and the system temperatures.

    Every random draw follows from the `settings`, so anything that was simulated is made again on request.
    """

    settings: Settings

    @classmethod
    def load(cls, path: Path | str) -> "Truth":
        """Read the truth of a simulation from its `truth.json`, or from the folder that holds it."""
        path = Path(path, TRUTH_NAME) if Path(path).is_dir() else Path(path)
        if (content := read_json(path, _KIND, _VERSION)) is None:
            raise JobError(f"{path} is missing or is not a truth file. `hpcsep simulate` writes one.")
        return cls(check_settings(content["settings"]))

    def save(self, path: Path) -> None:
        """Write the settings as JSON, with the sources and times that follow from them for other programs to read."""
        observations = [
            {
                "obsid": schedule.obsid,
                "file": level1_path(schedule).as_posix(),
                "vane_k": air_k(schedule),
                "scans_mjd": schedule.mjd(schedule.scans_s).tolist(),
                "vanes_mjd": schedule.mjd(schedule.vanes_s).tolist(),
            }
            for schedule in self.schedules
        ]
        content = {
            "hpcsep": hpcsep.__version__,
            "settings": self.settings.model_dump(mode="json"),
            "center_deg": self.center_deg,
            "sources": [asdict(placed) | {"source": placed.source.model_dump()} for placed in self.sources],
            "gain": {"power_at_1hz": self.gain_power_at_1hz, "sample_rate": self.sample_rate},
            "observations": observations,
        }
        write_json(path, _KIND, _VERSION, content)

    @property
    def schedules(self) -> list[Schedule]:
        """The timeline of each observation."""
        return [Schedule(self.settings, index) for index in range(self.settings.observations)]

    @property
    def center_deg(self) -> tuple[float, float]:
        """The ICRS right ascension and declination of the field's centre."""
        return sky.field_center_deg(self.settings)

    @property
    def sources(self) -> list[sky.PlacedSource]:
        """The Gaussian sources, both ready-made and the user's, with their positions."""
        return sky.placed_sources(self.settings)

    @property
    def sample_rate(self) -> float:
        """The true sample rate in Hz."""
        return Schedule(self.settings, 0).sample_rate

    @property
    def sigma(self) -> float:
        """The fractional white noise of one channel and sample."""
        return self.settings.white_noise * receiver.radiometer_sigma(self.settings.channels, self.sample_rate)

    @property
    def gain_power_at_1hz(self) -> float:
        """The power of each sideband's gain at 1 Hz, as |DFT|²/N at `sample_rate`."""
        return receiver.gain_power_at_1hz(self.settings, self.sample_rate)

    def feed(self, feed: int, observation: int = 0) -> FeedObservation:
        """Return one feed's true gain, Tsys, pointing and noiseless temperatures. Observations count from 0."""
        return FeedObservation(Schedule(self.settings, observation), feed)

    def sky_k(self, ra_deg: ArrayLike, dec_deg: ArrayLike, edges_ghz: ArrayLike) -> np.ndarray:
        """Return the true sky, as the beam sees it.

        Parameters
        ----------
        ra_deg, dec_deg
            ICRS positions, in arrays of any shape that broadcast together.
        edges_ghz
            (band + 1,), the rising edges of the bands to average over.

        Returns
        -------
        ndarray
            (band, ...), in K. An observed Jupiter stands at `center_deg`.
        """
        ra, dec = np.broadcast_arrays(np.asarray(ra_deg, float), np.asarray(dec_deg, float))
        first, edges = Schedule(self.settings, 0), np.asarray(edges_ghz, float)
        mjd = first.mjd(np.full(ra.size, first.length_s / 2))
        components = sky.build_sky(self.settings, float(mjd[0]))
        spectra, images = sky.sky_terms(components, (edges[:-1], edges[1:]), ra.ravel(), dec.ravel(), mjd)
        return (spectra @ images).reshape(-1, *ra.shape)

    def on_map(self, path: Path | str) -> np.ndarray:
        """Return the true sky on the grid of a FITS map, to compare the two.

        Parameters
        ----------
        path
            The map or cube. Its own WCS says where its voxels lie.

        Returns
        -------
        ndarray
            (plane, y, x), the sky in K through the beam, averaged over each voxel.
        """
        image = read_sky_image(Path(path))
        edges_ghz = next(edges for edges in (image.edges_ghz, image.band_ghz, [26.0, 34.0]) if edges is not None)
        pixels, kelvin = np.indices(image.planes_k.shape[1:]), np.zeros(image.planes_k.shape)
        for dx, dy in product(_SUBPIXELS, repeat=2):
            kelvin += self.sky_k(*image.to_icrs(pixels[1] + dx, pixels[0] + dy), edges_ghz)
        with suppress(DataError), open_map(Path(path)) as file:  # A line cube's planes fall in frequency.
            kelvin = kelvin[np.argsort(file.frequency_ghz)]
        return kelvin / len(_SUBPIXELS) ** 2
