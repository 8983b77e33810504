"""The map stage: from the Level-2 files of a job to its FITS maps."""

from hpcsep.pipeline.mapping.budget import MapForecast, check_fits, forecast
from hpcsep.pipeline.mapping.stage import make_maps, maps_digest

__all__ = ["MapForecast", "check_fits", "forecast", "make_maps", "maps_digest"]
