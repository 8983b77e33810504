"""Argument parsing and printing. Commands import the stages late, so that `--help` answers at once."""
