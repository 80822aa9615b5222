"""How the posterior moves when a system prior is weakened or strengthened."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_sysprior._compat.diagnostics import scaled_log_weights, sensitivity_index
from pymc_sysprior._compat.models import current_model
from pymc_sysprior.draws import Draws, element_labels, read_draws
from pymc_sysprior.draws.estimates import weight_problems
from pymc_sysprior.evidence.expectations import weighted_moments
from pymc_sysprior.exceptions import ReliabilityWarning, warn
from pymc_sysprior.priors.selection import selected_priors
from pymc_sysprior.priors.terms import model_terms

# Each element costs several effective sizes for each prior and power.
MAX_ELEMENTS = 5000
# Where ArviZ begins to call a posterior sensitive.
_THRESHOLD = 0.05


def sensitivity(
    idata: Any,
    var_names: str | Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    system: bool | str | Iterable[str] = True,
    weights: Sequence[float] = (0.8, 1.25),
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Show how the posterior moves when each system prior is weakened or strengthened.

    A prior's density is raised to a power, as by `potential`'s ``weight``, and the draws of one fit
    are reweighted by ArviZ's Pareto-smoothed importance sampling. No power changes a hard bound or
    a condition, so nothing is sensitive to those: ask `bayes_factor` about them.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With the group ``posterior``.
    var_names : str, list or dict, optional
        Names or elements of variables, or a dict of names and tensors for quantities that were not
        recorded. By default, the free variables and the statistics of the system priors.
    system : str or list of str, optional
        The system priors to scale, one at a time. By default, all.
    weights : list of float
        The powers. They multiply the ``weight`` that a prior has already.
    model : pm.Model, optional
        The model that was sampled; by default, the one in context.

    Returns
    -------
    pandas.DataFrame
        A row for each system prior and quantity. Beside the posterior's ``mean`` and ``sd`` stand
        ``mean_0.8``, ``sd_0.8`` and the numerical standard error ``nse_0.8``, and so for each
        weight. ``sensitivity`` is ArviZ's diagnostic, ``sensitive`` says that it exceeds 0.05, and
        ``reliable`` is False, with a warning, if the reweighting cannot be trusted. A quantity
        that is NaN at any draw has NaN throughout.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Normal("x", shape=2)
    ...     _ = sysprior.potential("first", x[0], pm.Normal.dist(2, 0.5))
    ...     _ = pm.Normal("y", x, observed=[0.0, 0.0])
    ...     idata = sysprior.sample_smc(cores=1, random_seed=1, progressbar=False)
    ...     table = sysprior.sensitivity(idata, "x")
    >>> table["sensitive"].tolist()
    [True, False]
    """
    model = current_model(model, "sensitivity")
    priors = selected_priors(model_terms(model), system)
    if not priors:
        raise ValueError("There is no system prior to scale. Add one with `potential`.")
    powers = _powers(weights)
    draws = read_draws(idata, model).unweighted()
    labels, values = _quantities(var_names, draws)
    usable = np.isfinite(values).all(axis=(0, 1))
    values = np.where(usable, values, 0.0)
    varying = np.ptp(values, axis=(0, 1)) > 0
    columns = values.reshape(-1, len(labels))

    tables, terms = {}, draws.evaluator.evaluate([x.log_density for x in priors], draws.points)
    for prior, term in zip(priors, terms, strict=True):
        table, problems = {"mean": columns.mean(axis=0), "sd": columns.std(axis=0)}, []
        for power in powers:
            moments = weighted_moments(values, scaled_log_weights(term, power))
            table |= zip((f"{x}_{power:g}" for x in ("mean", "sd", "nse")), moments, strict=False)
            raw = (power - 1) * term
            problems += [f"at {power:g}, {text}" for text in weight_problems(raw - raw.max())]
        table["sensitivity"] = np.zeros(len(labels))
        if np.ptp(term) > 0 and varying.any():
            table["sensitivity"][varying] = sensitivity_index(columns[:, varying], term)
        frame = pd.DataFrame({key: np.where(usable, x, np.nan) for key, x in table.items()}, labels)
        sensitive = frame["sensitivity"] > _THRESHOLD
        tables[prior.name] = frame.assign(sensitive=sensitive, reliable=not problems)
        if problems:
            warn(
                f"Reweighting for {prior.name!r} is unreliable: {'; '.join(problems)}. Choose "
                "`weights` nearer to 1, or refit with that `weight`.",
                ReliabilityWarning,
            )
    return pd.concat(tables, names=["prior", "quantity"])


def _powers(weights: Any) -> list[float]:
    try:
        powers = np.unique(np.asarray(weights, dtype=float))
    except (TypeError, ValueError):
        powers = np.array([])
    if not (len(powers) and np.all((powers >= 0) & (powers < np.inf))):
        raise ValueError(f"`weights` must be finite powers of at least 0, not {weights!r}.")
    return powers.tolist()


def _quantities(var_names: Any, draws: Draws) -> tuple[list[str], np.ndarray]:
    """Return the label of each element, and the values shaped ``(chain, draw, element)``."""
    if var_names is None:
        statistics = [x.name for x in draws.evaluator.terms.system if x.statistic is not None]
        var_names = [*draws.values, *statistics]
    if isinstance(var_names, Mapping):
        arrays = [draws.values_of(x).rename(name) for name, x in var_names.items()]
    else:
        listed = var_names if isinstance(var_names, list | tuple) else [var_names]
        arrays = [draws.values_of(x) for x in listed]
    if not 0 < (count := sum(x[0, 0].size for x in arrays)) <= MAX_ELEMENTS:
        raise ValueError(
            f"`var_names` must select between 1 and {MAX_ELEMENTS} elements, not {count}."
        )
    labels = [label for x in arrays for label in element_labels(x)]
    columns = [x.to_numpy().reshape(*draws.shape, -1) for x in arrays]
    return labels, np.concatenate(columns, axis=-1, dtype=float)
