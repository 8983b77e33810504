"""From maps to results: power spectra, transfer functions, spectral indices and flux fits."""
