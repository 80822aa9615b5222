"""System priors for PyMC: priors on how a model behaves."""

from pymc_sysprior.checks import *  # noqa: F403
from pymc_sysprior.evidence import *  # noqa: F403
from pymc_sysprior.plots import *  # noqa: F403
from pymc_sysprior.priors import *  # noqa: F403
from pymc_sysprior.sampling import *  # noqa: F403
from pymc_sysprior.statistics import *  # noqa: F403
from pymc_sysprior.systems import *  # noqa: F403

__version__ = "0.1.0"
