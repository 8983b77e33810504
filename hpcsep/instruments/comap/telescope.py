"""The COMAP Pathfinder: where it stands, and the conventions of its control system."""

from hpcsep.model.observation import Site

INSTRUMENT = "comap"
NAME = "COMAP"
SITE = Site(-118.28222, 37.23389, 1222.0)

BEAM_FWHM_ARCMIN = 4.5
SKY_FEEDS = range(1, 20)
BLIND_FEED = 20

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
