"""The output folder: stamps, records, leases, checkpoints and the opening of older formats."""
