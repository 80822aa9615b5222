"""Small models with a system's likelihood."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import make_dataset, make_result

DATES = pd.period_range("2001Q1", periods=30, freq="Q")


def walk_data(gaps=True):
    rng = np.random.default_rng(0)
    values = 100 + 0.3 * rng.normal(size=30).cumsum() + rng.normal(size=30)
    values[[0, 11, 12] if gaps else []] = np.nan
    return pd.DataFrame({"output": values}, DATES)


def trend_and_cycle(rho):
    return sysprior.StateSpace(
        [[1, 0], [0, rho]],
        np.diag([0.3, 1]),
        [[1, 1]],
        variables=["output"],
        states=["trend", "cycle"],
        shocks=["supply", "demand"],
    )


def trend_model(data=None, **options):
    """One parameter, with a third of its marginal prior explosive."""
    with pm.Model() as model:
        system = trend_and_cycle(pm.Normal("rho", 0, 1))
        sysprior.likelihood("y", system, walk_data() if data is None else data, **options)
    return model


def result_of(model, log_weights=None, **draws):
    """Return a result whose prior holds these draws."""
    groups = {"prior": make_dataset(draws, model).assign_attrs(method="rejection")}
    if log_weights is not None:
        groups["sample_stats_prior"] = make_dataset({"log_weights": log_weights}, model)
    return make_result(groups)
