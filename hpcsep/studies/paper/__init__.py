"""The experiments of Lunde et al., "Separation of gain fluctuations and continuum signals", one module each."""
