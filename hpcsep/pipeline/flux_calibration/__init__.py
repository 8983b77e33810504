"""From observations of calibrators to dated flux factors and pointing offsets."""

from hpcsep.pipeline.flux_calibration.stage import calibrate

__all__ = ["calibrate"]
