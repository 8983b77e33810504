"""The map stage: from the Level-2 files of a job to its FITS maps.

A unit is one scan of one feed, and becomes one stream of the map-maker. A product is one map or cube that is written,
and a part is one share of the data in a split. A step is one plane of a product, together with the same plane of its
parts and noise maps: it is what a checkpoint saves as finished.
"""

from hpcsep.pipeline.mapping.budget import MapForecast, check_fits, forecast
from hpcsep.pipeline.mapping.stage import make_maps, maps_digest

__all__ = ["MapForecast", "check_fits", "forecast", "make_maps", "maps_digest"]
