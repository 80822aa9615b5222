"""Telling the user when divergences come from a system prior's hard bound."""

from typing import Any

import numpy as np

from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.exceptions import ConvergenceWarning, warn
from pymc_sysprior.marks import Requires
from pymc_sysprior.priors.terms import SystemPrior, model_terms
from pymc_sysprior.sampling.feasibility import bound_margins


def _is_reached(
    space: Evaluator, prior: SystemPrior, walled: bool, points: np.ndarray | None
) -> bool:
    """Tell whether a draw comes within half a standard deviation of one of a prior's walls."""
    margins = [x.margin for x in prior.requirements] if walled else []
    if prior.hard and prior.statistic is not None and prior.statistic.dtype == "float64":
        margins += bound_margins(prior)
    elif prior.hard and not isinstance(prior.statistic.owner.op, Requires):  # type: ignore[union-attr]
        return True
    if not margins or points is None:
        return bool(margins)
    with np.errstate(invalid="ignore"):
        values = space.evaluate(margins, points.reshape(-1, points.shape[-1]))
        return any(np.any(x.min(axis=0) < x.std(axis=0) / 2) for x in values)


def explain_divergences(result: Any, space: Evaluator, walled: set[str]) -> None:
    """Warn if NUTS diverged near hard bounds. ``walled`` priors keep a stationarity wall."""
    groups = result_groups(result)
    statistics, draws = groups.get("sample_stats", {}), groups["posterior"]
    count = int(statistics["diverging"].sum()) if "diverging" in statistics else 0
    if not count:
        return
    points = space.points(draws) if set(space.layout.names) <= set(draws) else None
    priors = model_terms(space.model).system
    if names := [p.name for p in priors if _is_reached(space, p, p.name in walled, points)]:
        warn(
            f"{count} divergences, with hard bounds from the system priors {names}. NUTS counts "
            "every trajectory that runs into such a bound as a divergence. That alone does not "
            "bias the draws, but it slows the chains and hides divergences from other causes, and "
            "a higher `target_accept` will not cure it. Use `sample_smc`, or give the bound a "
            "smooth edge with `softness=` (for stationarity, a soft upper bound a little under 1 "
            "on `spectral_radius`). Otherwise check R-hat and the effective sample size.",
            ConvergenceWarning,
        )
