"""The columns of the table of statistics, by which data can be cut and split. Each is described here, once."""

# These describe a scan as a whole, so a split on one keeps the scan's feeds together.
SCAN_STATISTICS = {
    "obsid": "the observation's number",
    "scan_number": "from 1, in order of time within the observation",
    "mjd_middle": "the scan's middle, UTC",
    "seconds": "the scan's length",
    "solar_hours": "local mean solar time",
    "sidereal_hours": "local sidereal time",
    "ra_deg": "mean pointing",
    "dec_deg": "mean pointing",
    "az_deg": "mean pointing",
    "el_deg": "mean pointing",
    "rising": "1 east of the meridian, else 0",
    "parallactic_deg": "the position angle of the vertical, which sets the direction of the sweeps on the sky",
    "sun_el_deg": "the Sun's elevation",
    "sun_distance_deg": "from the Sun; infinite once it has set",
    "moon_el_deg": "the Moon's elevation",
    "moon_distance_deg": "from the Moon; infinite once it has set",
    "weather_k": "rms of the continuum on time scales above 10 s, airmass apart",
    "shared_pca_modes": "standing waves removed across the feeds",
}
# These tell how far a unit's separation can be trusted. Level 2 of release 0.1.0 has none.
TRUST_STATISTICS = {
    "plain_chi2": "of the separation with a flat gain, per degree of freedom",
    "shaped_share": "the share of the gain's variance that is in its modes",
    "fell_back": "1 if less than the fitted gain was subtracted, else 0",
    "in_doubt": "1 if the separation may be wrong, else 0",
}
FEED_STATISTICS = {
    "fit_chi2": "of the separation, per degree of freedom",
    **TRUST_STATISTICS,
    "vane_age_seconds": "from the scan's middle to the nearest calibration",
    "pca_modes": "standing waves removed from this feed alone",
    "feed_gain_information": "z, summed over the sidebands",
}
# `UnitRecord.statistics` holds these, by sideband. Level 2 of release 0.1.0 has none.
MEASURED_STATISTICS = {
    "azimuth_k": "rms of what the azimuth filter removed, less that of the noise",
    "azimuth_sigma": "how far the power that it removed exceeds the noise's, in standard deviations",
    "pca_k": "rms of what the scan's PCA removed",
    "band_chi2": "the filtered bands' variance over that of their white noise",
    "skewness": "of the filtered bands' samples",
    "kurtosis": "of the same, less a Gaussian's 3",
    "knee_hz": "where the sideband's mean has twice its white power, once the gain is subtracted",
    "raw_knee_hz": "the same before the gain is subtracted",
}
SIDEBAND_STATISTICS = {
    "tsys_k": "median over the channels",
    "gain_information": "z",
    "leak": "the share of the continuum that a wrong Tsys put into the gain",
    "noise_ratio": "white noise over the radiometer equation's",
    **MEASURED_STATISTICS,
}
STATISTICS = SCAN_STATISTICS | FEED_STATISTICS | SIDEBAND_STATISTICS
