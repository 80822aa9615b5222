"""Posterior model probabilities."""

import numbers
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import softmax

from pymc_sysprior import labels
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior.draws.estimates import Estimate
from pymc_sysprior.evidence.factors import BayesFactor
from pymc_sysprior.exceptions import ReliabilityWarning, warn


class Sample(NamedTuple):
    """The sorted values that a model observes, and those of them that it does not condition on."""

    observed: np.ndarray
    counted: np.ndarray

    @classmethod
    def of(cls, model: pm.Model) -> "Sample | None":
        """Return None unless the data are those of systems, which know what they condition on."""
        observed, counted = [], []
        for rv in model.observed_RVs:
            op, value = rv.owner.op, model.rvs_to_values[rv]
            if not hasattr(op, "counted") or (own := op.counted(value, rv.owner.inputs)) is None:
                return None
            observed += [x[~np.isnan(x)] for x in evaluate([value])]
            counted.append(own[~np.isnan(own)])
        return cls(*(np.sort(np.hstack(x)) for x in (observed, counted))) if counted else None

    def matches(self, other: "Sample") -> bool:
        """Tell whether the same observations count. Of transformed data only the number shows."""
        if np.array_equal(self.observed, other.observed):
            return np.array_equal(self.counted, other.counted)
        return len(self.counted) == len(other.counted)


def _check_samples(evidences: Mapping[Any, Any]) -> None:
    known = [(name, x.sample) for name, x in evidences.items() if getattr(x, "sample", None)]
    for (first, one), (second, other) in combinations(known, 2):
        if not one.matches(other):
            warn(
                f"The evidences of {first!r} and {second!r} condition on different observations, "
                f"so they are not comparable: one counts {len(one.counted)} of "
                f"{len(one.observed)} values, and the other {len(other.counted)} of "
                f"{len(other.observed)}. Give both likelihoods the same data, and a `presample` "
                "that covers the first lags and the observations that resolve unit roots.",
                ReliabilityWarning,
            )
            return


def _estimate(value: Any, name: Any) -> Estimate:
    if isinstance(value, BayesFactor):
        raise TypeError(f"{name!r} is a Bayes factor, not a log evidence. Pass its `.log`.")
    if isinstance(value, numbers.Real):
        value = Estimate(float(value), 0)
    if not isinstance(value, Estimate):
        raise TypeError(
            f"{name!r} must be a log evidence, as an Estimate or a number, not a "
            f"{type(value).__name__}. Call `log_evidence(idata, model=model)` for each model first."
        )
    if not value.value < np.inf:
        raise ValueError(f"The log evidence of {name!r} is {value.value}. It must be a number.")
    return value


def _per_model(given: Any, names: Sequence[Any], what: str, default: float | None) -> np.ndarray:
    """Read a mapping or a labelled vector by name, or a sequence in the order of the models."""
    array = None if isinstance(given, Mapping) else labels.unpack(given, what)
    if isinstance(given, pd.Series) and set(given.index) == set(names) and given.index.is_unique:
        given = dict(given)
    elif array is not None:
        models = labels.Axis("model", tuple(names))
        if any(array.labels) and not any(models.shared(x or []) for x in array.labels):
            raise ValueError(
                f"`{what}` is for {array.labels[-1]}, but the models are {list(names)}."
            )
        given = labels.align(given, [models], what, default)
    if isinstance(given, Mapping):
        missing = [name for name in names if name not in given and default is None]
        if missing or set(given) - set(names):
            raise ValueError(f"`{what}` is for {list(given)}, but the models are {list(names)}.")
        given = [given.get(name, default) for name in names]
    values = np.asarray(given, dtype=float)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(f"`{what}` needs a finite number for each of {list(names)}, not {given}.")
    return values


def probability_error(probabilities: np.ndarray, nse: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return the error that the log evidences cause in Σ probability · mean, to first order."""
    # Written with differences, so that it is accurate when one probability is nearly 1.
    gaps = np.tensordot(probabilities, means[None] - means[:, None], axes=1)
    return np.sqrt(np.tensordot(np.square(probabilities * nse), np.square(gaps), axes=1))


def compare(
    evidences: Mapping[Any, Estimate | float], *, prior_odds: Any = None, log_jacobians: Any = None
) -> pd.DataFrame:
    """Turn log evidences into posterior model probabilities.

    The probability of model j is proportional to its prior odds times exp(log evidence + log
    Jacobian). All models must describe the same observations, and a warning says if two
    likelihoods condition on different ones. The errors treat the estimates as independent.

    Parameters
    ----------
    evidences : mapping
        For each model's name, its `log_evidence`, or a number that is taken as exact.
    prior_odds : mapping, Series or sequence, optional
        For every model, a number proportional to its prior probability. By default even.
    log_jacobians : mapping, Series or sequence, optional
        For a model of transformed data z = g(y), Σ log |g′(y)|, which makes its evidence a
        density of y; for z = log y that is −Σ z. Zero for models that a mapping leaves out.

    Returns
    -------
    pandas.DataFrame
        A row for each model, in the order given: ``log_evidence`` (with the Jacobian) and its
        ``nse``, ``log_bayes_factor`` against the model of highest evidence and its
        ``log_bayes_factor_nse``, ``prior_probability``, ``probability`` and ``probability_nse``.

    Examples
    --------
    >>> table = sysprior.compare({"wide": -234.06, "narrow": -233.65}, prior_odds=[2, 1])
    >>> table["probability"].round(2).to_dict()
    {'wide': 0.57, 'narrow': 0.43}
    """
    if not isinstance(evidences, Mapping) or not evidences:
        raise TypeError("`evidences` must map the name of each model to its log evidence.")
    names = list(evidences)
    estimates = [_estimate(value, name) for name, value in evidences.items()]
    _check_samples(evidences)
    jacobians = _per_model(
        {} if log_jacobians is None else log_jacobians, names, "log_jacobians", 0
    )
    odds = _per_model(
        [1] * len(names) if prior_odds is None else prior_odds, names, "prior_odds", None
    )
    values = np.array([x.value for x in estimates]) + jacobians
    nse = np.array([x.nse for x in estimates])
    if odds.min() < 0 or not np.any((odds > 0) & (values > -np.inf)):
        raise ValueError(
            f"`prior_odds` must be at least 0 and leave some model possible, not {odds}."
        )
    with np.errstate(divide="ignore"):
        probabilities = softmax(values + np.log(odds))
    best = np.arange(len(names)) == values.argmax()
    columns = {
        "log_evidence": values,
        "nse": nse,
        "log_bayes_factor": values - values.max(),
        "log_bayes_factor_nse": np.where(best, 0.0, np.hypot(nse, nse[best])),
        "prior_probability": odds / odds.sum(),
        "probability": probabilities,
        "probability_nse": probability_error(probabilities, nse, np.eye(len(names))),
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="model", tupleize_cols=False))
