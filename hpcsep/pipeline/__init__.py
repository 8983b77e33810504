"""The stages, their state on disk, and planning."""
