"""Marginal priors on which a Markov chain would give a wrong answer without a sign of it."""

import pymc as pm

from pymc_sysprior._compat.models import has_point_mass


def refuse_point_masses(model: pm.Model) -> None:
    """Refuse real parameters that take some value with positive probability."""
    if names := [rv.name for rv in model.free_RVs if has_point_mass(rv, model)]:
        raise NotImplementedError(
            f"The marginal priors of {names} have a point mass, as a censored or a hurdle "
            "distribution has, and a Markov chain on real numbers never reaches it. Use "
            "Deterministics: `pt.clip` of an uncensored variable, or a Bernoulli variable times "
            "a continuous one."
        )


def check_movable(model: pm.Model) -> None:
    """Refuse variables that SMC's steps cannot take to all of their values."""
    refuse_point_masses(model)
    for rv in model.free_RVs:
        if not rv.dtype.startswith("float") and isinstance(
            rv.owner.op, pm.Multinomial | pm.DirichletMultinomial
        ):
            raise NotImplementedError(
                f"SMC cannot move {rv.name!r}, whose counts have a fixed sum. Write it as "
                "conditional Binomials, or use `sample_prior_predictive(method='rejection')`."
            )
