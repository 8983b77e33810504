"""hpcsep from Python: the stages as functions, and their results. `hpcsep` itself exports them."""
