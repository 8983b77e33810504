"""A simulated COMAP: sky, atmosphere, receivers and scan patterns, recorded as real Level-1 files."""
