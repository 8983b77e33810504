"""Numbers that hold for every telescope."""

import math

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
LIGHT_KMS = 299792.458
CMB_K = 2.725
SECONDS_PER_DAY = 86400.0
