"""From raw power to calibrated, masked data: scans, vane, Tsys, levels and flags. Arrays only."""
