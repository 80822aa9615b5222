"""Noticing a statistic that reads the parameters but does not change with them."""

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from pymc_sysprior._compat.dependence import free_inputs, generic_values
from pymc_sysprior.exceptions import ModelWarning, warn
from pymc_sysprior.priors.blackboxes import Blackbox

# In unconstrained units. A statistic may be level near the priors' centres only, as `maximum` is.
_NEAR, _FAR = (0.05, 0.15), tuple(np.outer([0.1, 0.4, 1.5, 5, 30, 1e3, 1e6], [1, -1]).flat)
# Two equal values could be a coincidence of a step function.
_FEWEST_VALUES = 4
_ROUNDING = 1e-13


def _can_evaluate(statistic: Variable) -> bool:
    """Tell whether a statistic reads real parameters, through no loop or code of the user's."""
    sources = free_inputs([statistic])
    ops = [getattr(x.op, "core_op", x.op) for x in toposort([statistic], blockers=sources)]
    return all(x.dtype.startswith("float") for x in (statistic, *sources) if x.owner) and all(
        type(op).__module__.startswith(("pytensor.", "pymc.", "pymc_sysprior."))
        and not (isinstance(op, Blackbox | Scan) or getattr(op, "itypes", None))
        for op in ops
    )


def _finite_values(statistic: Variable, spreads: tuple[float, ...]) -> list[np.ndarray]:
    return [x for [x] in generic_values([statistic], spreads) if np.isfinite(x).all()]


def _are_equal(values: list[np.ndarray]) -> bool:
    return all(np.allclose(x, values[0], rtol=_ROUNDING, atol=0) for x in values[1:])


def flag_constant(name: str, statistic: Variable) -> None:
    """Warn if a statistic has one value wherever it exists."""
    if not _can_evaluate(statistic) or not _are_equal(_finite_values(statistic, _NEAR)):
        return
    values = _finite_values(statistic, _FAR)
    if len(values) >= _FEWEST_VALUES and _are_equal(values):
        value = np.array2string(values[0], precision=4, threshold=6)
        warn(
            f"The statistic of {name!r} is {value} for all parameters at which it exists, so a "
            "prior on it says nothing about them. Check that the system has the part that it "
            "measures: a `steady_state`, for one, needs an `intercept`.",
            ModelWarning,
        )
