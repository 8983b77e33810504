"""COMAP: its Level-1 files and calibrations, and the formats of its two other pipelines."""
