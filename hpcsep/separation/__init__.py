"""Telling gain from continuum: spectral shapes, priors, the joint fit, self-calibration and gain modes.

docs/separation.md gives the method, and these modules use its symbols. For each sideband, y is the gain that a fit
without a prior gives, and z is the gain information: the white variance of y is σ²/z. The blend is the continuum that a
fit without a gain term gives, so it holds both. As a fraction of the power it is called x. The leak is the share of the
continuum that a wrong Tsys puts into y. A unit is one scan of one feed.
"""
