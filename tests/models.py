"""The AR(2) model of the paper and of US GDP, and its reference values.

The references come from midpoint rules over the stationarity triangle, computed without the
package; ``tests/test_references.py`` recomputes them.
"""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm

import pymc_sysprior as sysprior

KINDS = ("stationary", "bound", "beta")


class Reference(NamedTuple):
    """log Z for a prior and the log evidence for a posterior; then means and sds."""

    log_constant: float
    phi1: tuple[float, float]
    phi2: tuple[float, float]
    share: tuple[float, float]


PRIORS = {
    "stationary": Reference(-1.3699, (0, 0.7197), (-0.2737, 0.4683), (0.1583, 0.1762)),
    "bound": Reference(-4.874, (1.4606, 0.1744), (-0.7619, 0.1444), (0.7630, 0.1167)),
    "beta": Reference(-3.8062, (1.3834, 0.2111), (-0.6921, 0.1759), (0.7058, 0.1125)),
}
POSTERIORS = {
    "stationary": Reference(-234.063, (1.0977, 0.0671), (-0.2756, 0.0677), (0.4469, 0.0611)),
    "bound": Reference(-237.34, (1.2536, 0.0406), (-0.4943, 0.0236), (0.6130, 0.0124)),
    "beta": Reference(-233.654, (1.1252, 0.0673), (-0.3315, 0.0657), (0.5047, 0.0439)),
}


@functools.cache
def gdp_cycle():
    gdp = sm.datasets.macrodata.load_pandas().data["realgdp"].to_numpy()
    return sm.tsa.filters.hpfilter(100 * np.log(gdp), 1600)[0]


def ar2_model(kind, data=True, *, scalars=False, **options):
    """Variables ``phi``, ``sigma2``, ``share``; the prior is ``stationary`` or ``share``."""
    with pm.Model() as model:
        if scalars:
            phi = [pm.Normal(f"phi{lag}", 0, 2**0.5) for lag in (1, 2)]
            pm.Deterministic("phi", pm.math.stack(phi))
        else:
            phi = pm.Normal("phi", 0, 2**0.5, shape=2)
        sigma2 = pm.InverseGamma("sigma2", 3, 1)
        system = sysprior.AR(phi)
        share = sysprior.variance_share(system, periods=(8, 32))
        if kind == "bound":
            sysprior.potential("share", share, lower=0.6, **options)
        elif kind == "beta":
            sysprior.potential("share", share, pm.Beta.dist(15, 5), **options)
        else:
            pm.Deterministic("share", share)
        if kind == "stationary":
            sysprior.potential("stationary", sysprior.is_stationary(system))
        if data:
            y = gdp_cycle()
            pm.Normal("y", phi[0] * y[1:-1] + phi[1] * y[:-2], sigma2**0.5, observed=y[2:])
    return model


def shared_data(name):
    """Return the path of a data file that cannot be distributed, or skip the test."""
    path = Path(os.environ.get("SYSPRIOR_DATA", "")) / name
    if not path.is_file():
        pytest.skip(f"needs {name}, in the folder that SYSPRIOR_DATA names")
    return path
