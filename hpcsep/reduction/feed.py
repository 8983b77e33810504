"""One feed of one file, as its units need it: the power, the clock, the pointing and the hot loads."""

from pathlib import Path

import numpy as np

from hpcsep.calibration import timeline, vane
from hpcsep.calibration.vane import HotLoad
from hpcsep.errors import DataError
from hpcsep.instruments.comap import thermometers
from hpcsep.instruments.comap.database import read_calibration
from hpcsep.instruments.comap.level1 import Level1File, reading
from hpcsep.instruments.comap.power import Buffers, power_reader
from hpcsep.instruments.comap.telescope import SITE
from hpcsep.model.observation import Observation, VaneEvent

_LONGEST_EVENT_SECONDS = 90.0  # a flag that stays set is searched this far from its start
_DATABASE_HOT_SECONDS = 5.0


class Unusable(DataError):
    """A unit or a sideband that cannot be used. `cause` is its kind in a word or two."""

    def __init__(self, cause: str, reason: str) -> None:
        super().__init__(reason)
        self.cause = cause


class FeedData:
    def __init__(self, file: Level1File, observation: Observation, feed: int, buffers: Buffers) -> None:
        self.file, self.observation, self.number = file, observation, feed
        with reading(file.path):
            self.mjd = timeline.mend_times(file.mjd())[0]
            self.frequency_ghz = file.frequency_ghz
            self.reader = power_reader(file, feed, buffers)

    def hot_loads(self, database: Path | None) -> list[HotLoad]:
        if database:
            return self._loads_from(database)
        # Backwards, so that the chunk left in the reader is the one that the first scan starts in.
        loads = [self._measure(*each) for each in reversed(list(enumerate(self.observation.vanes)))]
        return [load for load in reversed(loads) if load]

    def _measure(self, number: int, event: VaneEvent) -> HotLoad | None:
        if not event.hot_k:
            return None
        rate_hz = self.observation.sample_rate_hz
        power = self.reader.whole(
            slice(event.start, min(event.stop, event.start + round(_LONGEST_EVENT_SECONDS * rate_hz)))
        )
        band = vane.total_power(power)
        if not (hot := vane.hot_samples(band, rate_hz)).size:
            return None
        return HotLoad(
            power=vane.hot_power(power, hot),
            kelvin=event.hot_k,
            kelvin_error=thermometers.UNCERTAINTY_K[event.thermometer],
            mjd=float(self.mjd[event.start + hot].mean()),
            seconds=hot.size / rate_hz,
            contrast=vane.contrast(band, hot),
            event=number,
        )

    def _loads_from(self, database: Path) -> list[HotLoad]:
        try:
            found = read_calibration(database, self.observation.obsid)
        except DataError as error:
            raise Unusable("no calibration", str(error)) from error
        row, (n_sidebands, n_channels) = self.number - 1, self.frequency_ghz.shape
        if row >= len(found.tsys_k) or found.tsys_k.shape[1] != n_sidebands or found.tsys_k.shape[2] % n_channels:
            raise Unusable("no calibration", f"{database} has the shape {found.tsys_k.shape}, which does not fit")
        events = np.flatnonzero(found.successful[row] & (found.hot_k[row] > 100) & np.isfinite(found.mjd[row])).tolist()
        if not events:
            raise Unusable("no calibration", f"{database} has no successful vane event for this feed")
        power = found.hot_power[row].reshape(n_sidebands, n_channels, -1, 2).mean(axis=2)
        with np.errstate(all="ignore"):
            contrast = 1 + found.hot_k[row] / np.median(np.nan_to_num(found.tsys_k[row]))
        kelvin, mjd = found.hot_k[row].tolist(), found.mjd[row].tolist()
        error_k = thermometers.UNCERTAINTY_K["Tvane"]
        return [
            HotLoad(power[..., e], kelvin[e], error_k, mjd[e], _DATABASE_HOT_SECONDS, contrast[e], e) for e in events
        ]

    def pointing_deg(self, samples: slice) -> dict[str, np.ndarray]:
        """`ra`, `dec`, `az` and `el`. A pair that the file lacks is computed from the other."""
        with reading(self.file.path):
            angles = self.file.pointing_deg(self.number, samples)
        if len(angles) < 4:
            from hpcsep.numerics import astrometry

            known = next((pair for pair in (("az", "el"), ("ra", "dec")) if set(pair) <= set(angles)), None)
            if known is None:
                raise Unusable(
                    "pointing", "spectrometer/pixel_pointing has neither RA and Dec nor azimuth and elevation"
                )
            convert = astrometry.horizontal_to_icrs if known[0] == "az" else astrometry.icrs_to_horizontal
            with np.errstate(invalid="ignore"):
                derived = convert(angles[known[0]], angles[known[1]], self.mjd[samples], SITE)
            angles |= dict(zip(("ra", "dec") if known[0] == "az" else ("az", "el"), derived, strict=True))
        return angles
