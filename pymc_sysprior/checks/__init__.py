"""What a prior really says: checks and calibration."""

from pymc_sysprior.checks.calibration import calibrate

__all__ = ["calibrate"]
