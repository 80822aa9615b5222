"""Telling the user when divergences come from a wall, and why it could not be removed."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.exceptions import ConvergenceWarning, warn
from pymc_sysprior.marks import Requirement
from pymc_sysprior.sampling.relaxation import margins_of

# A wall counts as reached if a draw comes within this many standard deviations of it.
_REACHED = 0.5


def explain_divergences(
    groups: Mapping[str, xr.Dataset],
    evaluator: Evaluator,
    freed: set[Requirement],
    relaxed: set[str],
    reason: str,
) -> None:
    """Warn if NUTS diverged near walls: conditions that are not freed, and bounds not relaxed."""
    statistics, draws = groups.get("sample_stats", xr.Dataset()), groups["posterior"]
    count = int(statistics["diverging"].sum()) if "diverging" in statistics else 0
    if not count:
        return
    recorded = set(evaluator.layout.names) <= set(draws)
    points = evaluator.points(draws).reshape(-1, evaluator.layout.size) if recorded else None

    def is_reached(margins: list | None) -> bool:
        if margins is None or points is None:
            return True
        with np.errstate(invalid="ignore"):
            values = evaluator.evaluate(margins, points)
            return any(np.any(x.min(axis=0) < _REACHED * x.std(axis=0)) for x in values)

    edges: dict[str, list[str]] = {}
    for prior in evaluator.terms.system:
        if prior.name in relaxed and prior.statistic.dtype == "bool":  # type: ignore[union-attr]
            continue
        walls = [x for x in prior.requirements if x not in freed and is_reached([x.margin])]
        kinds = {
            f"the edge of the region where the system is {x.condition.adjective}" for x in walls
        }
        if (
            prior.hard
            and prior.name not in relaxed
            and not prior.is_condition
            and is_reached(margins_of(prior))
        ):
            kinds.add("hard bounds")
        for kind in sorted(kinds):
            edges.setdefault(kind, []).append(prior.name)
    if edges:
        found = " and ".join(f"{kind} (system priors {names})" for kind, names in edges.items())
        warn(
            f"{count} divergences, and the draws reach {found}. That is a wall to NUTS, since "
            f"{reason}. Every trajectory that runs into it counts as a divergence. That alone does "
            "not bias the draws, but it slows the chains and hides divergences from other causes, "
            "and a higher `target_accept` will not cure it. Use `sample_smc`, or keep the chains "
            "away with a bound that has `softness=` (for stationarity, on `spectral_radius`). "
            "Otherwise check R-hat and the effective sample size.",
            ConvergenceWarning,
        )
