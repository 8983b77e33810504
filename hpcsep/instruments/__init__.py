"""Telescopes."""
