"""A test that draws follow a model's distribution, which needs no record beside the draws."""

import contextlib
from typing import Any

import numpy as np
import pymc as pm

from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.evidence.draws import Draws, read_draws
from pymc_sysprior.evidence.integrals import Overlap
from pymc_sysprior.evidence.proposals import CannotFitError

_CAUSES = {
    "posterior": "They belong to another model, are an approximation, or have not converged. "
    "Pass the model that they were sampled from, or sample again.",
    "prior": "They belong to another model, or come from `pm.sample_prior_predictive`, which "
    "ignores system priors. Draw them with sysprior's `sample_prior_predictive`.",
}


def overlap_with(draws: Draws, rng: np.random.Generator) -> Overlap:
    """Set draws beside the kernel that they should follow."""
    return Overlap.of(draws.points, draws.kernel, draws.space.layout.discrete, rng)


def require_following(overlap: Overlap, group: str) -> None:
    """Raise if the draws clearly do not follow the kernel."""
    if problem := overlap.mismatch():
        what = "posterior" if group == "posterior" else "composite prior"
        raise ValueError(
            f"The draws in {group!r} do not follow the model's {what}: {problem}. {_CAUSES[group]}"
        )


def read_tested_draws(
    idata: Any, model: pm.Model, group: str, space: Evaluator | None = None
) -> Draws:
    """Read the prior or the posterior, and test it against the model if it has enough draws."""
    draws = read_draws(idata, model, group, space=space)
    with contextlib.suppress(CannotFitError):
        require_following(overlap_with(draws, np.random.default_rng(0)), group)
    return draws
