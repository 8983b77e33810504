"""Forecasts of a job's cost, its batch scripts, and scaling runs."""
