"""Finding system priors that read the data."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.results import data_groups
from pymc_sysprior.priors.terms import model_terms

_SHORTEST_MATCH = 4


def _numbers(variable: Variable) -> np.ndarray:
    """Return the values of a constant or of `pm.Data`, and none for anything else."""
    value: Any = None
    if isinstance(variable, SharedVariable):
        value = variable.get_value(borrow=True)
    elif isinstance(variable, Constant):
        value = variable.data
    numeric = isinstance(value, np.ndarray | np.number) and value.dtype.kind in "biuf"
    return np.ravel(value).astype(float) if numeric else np.empty(0)


def _repeats(values: np.ndarray, data: np.ndarray) -> bool:
    """Tell whether an array holds the data, or a part of them, by more than coincidence."""
    values, data = values[np.isfinite(values)], data[np.isfinite(data)]
    common = np.intersect1d(values, data)
    # Even one number is telling if it has many digits, unless it is a fraction such as 1/3.
    if np.any(~np.isclose(common * 2520e2, np.round(common * 2520e2), rtol=0, atol=1e-6)):
        return True
    short, long = sorted((values, data), key=len)
    if len(short) < _SHORTEST_MATCH or np.ptp(np.diff(short)) == 0:
        return False
    if short.tobytes() in long.tobytes() and 2 * len(short) >= len(data):
        return True
    fractional = np.sum(common != np.round(common))
    return bool(fractional >= max(_SHORTEST_MATCH, len(np.unique(short)) / 2))


def priors_on_data(model: pm.Model) -> list[str]:
    """Name the system priors that read an observed variable, or an array of its values."""
    observed = data_groups(model).get("observed_data", {})
    data = [np.ravel(x).astype(float) for x in observed.values()]
    holders = {model.rvs_to_values[rv] for rv in model.observed_RVs}
    holders = {x for x in ancestors(holders) if isinstance(x, SharedVariable)} | {
        *model.observed_RVs
    }
    return [
        prior.name
        for prior in model_terms(model).system
        if any(
            x in holders or any(_repeats(_numbers(x), y) for y in data)
            for x in ancestors([prior.log_density], model.basic_RVs)
        )
    ]


def flag_priors_on_data(model: pm.Model, stacklevel: int = 3) -> None:
    """Warn that a prior which has seen the data gives no marginal likelihood."""
    if names := priors_on_data(model):
        warnings.warn(
            f"The system priors {names} depend on the observed data. The normalizer then depends "
            "on them too, and the evidence uses them twice: it is not a density of the data, and "
            "Bayes factors tend to favour such a prior. State it on a presample instead.",
            stacklevel=stacklevel,
        )
