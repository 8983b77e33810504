"""The COMAP Pathfinder: where it stands, and the conventions of its control system."""

from hpcsep.model.observation import Site

INSTRUMENT = "comap"
NAME = "COMAP"
SITE = Site(-118.28222, 37.23389, 1222.0)

BEAM_FWHM_ARCMIN = 4.5
SKY_FEEDS = range(1, 20)
BLIND_FEED = 20
SADDLEBAGS = ((1, 4, 5, 12, 13), (6, 14, 15, 16, 17), (2, 7, 18, 19, 20), (3, 8, 9, 10, 11))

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

SIDEBAND_GHZ = 2.0
RANGE_GHZ = [26.0, 34.0]
NATIVE_CHANNELS = 1024
BAD_CHANNELS = (0, 1, 512)
NEW_CLOCK_OBSID = 28136  # the sidebands' edges are aliased before this
MIN_HOT_RATIO = 2.1  # less means that the vane missed the feed, or that Tsys is above 260 K
HOT_TSYS_K = 100.0
SATURATION = 1.5  # a rise by this share of the power is the vane, the Sun or a transmitter
USUAL_CUTS = {
    "min_scan_seconds": 20,
    "elevation_deg": [35, 65],
    "min_sun_deg": 40,
    "min_moon_deg": 10,
    "max_tsys_k": 65,
    "max_weather_k": 0.5,
    "max_fit_chi2": 2,
    "min_gain_information": 1,
}
