"""The COMAP Pathfinder: where it stands, and the conventions of its control system."""

import math

LONGITUDE_DEG = -118.28222
LATITUDE_DEG = 37.23389
HEIGHT_M = 1222.0

BEAM_FWHM_ARCMIN = 4.5
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
SKY_FEEDS = range(1, 20)
BLIND_FEED = 20
CMB_K = 2.725
SECONDS_PER_DAY = 86400.0

ENGINEERING_BIT = 1 << 10
VANE_BIT = 1 << 13
# In order of precedence, where a scan has several bits.
SCAN_TYPE_BITS = {
    "sky-dip": 1 << 8,
    "raster": 1 << 9,
    "lissajous": 1 << 15,
    "constant-elevation": 1 << 5,
    "circular": 1 << 4,
    "ground": 1 << 3,
    "stationary": 1 << 7,
}
