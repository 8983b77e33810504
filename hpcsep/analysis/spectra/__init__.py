"""Power spectra of cubes, and transfer functions, on plain arrays."""
