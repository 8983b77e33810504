"""COMAP."""
