"""Telling gain from continuum: templates, priors, the CG fit, self-calibration and the linear baseline."""
