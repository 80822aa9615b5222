"""What a prior really says: checks and calibration."""

from pymc_sysprior.checks.calibration import calibrate
from pymc_sysprior.checks.power_scaling import sensitivity
from pymc_sysprior.checks.report import Summary
from pymc_sysprior.checks.summaries import summary

__all__ = ["Summary", "calibrate", "sensitivity", "summary"]
