"""Record the signatures and some results of a release, which later versions must keep serving.

Each release was recorded once on each generation of PyMC, with the models that it added:

    git worktree add ../release 92891bd
    PYTHONPATH=../release python tests/release/record.py 92891bd
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_sysprior as sysprior

FOLDER = Path(__file__).parent
Y = np.array([0.3, 1.1, 0.6, 0.9, -0.2, -0.8, -0.1, 0.5, 1.4, 0.7, 0.2, -0.4])


def ar1_model():
    """An AR(1) with a prior on its variance, which implies stationarity."""
    with pm.Model(coords={"lag": [1]}) as model:
        phi, sigma = pm.Normal("phi", 0, 0.6, dims="lag"), pm.LogNormal("sigma", 0, 0.5)
        variance = sysprior.variance(sysprior.AR(phi, sigma))
        sysprior.potential("variance", variance, pm.Gamma.dist(4, 4))
        pm.Normal("y", phi[0] * Y[:-1], sigma, observed=Y[1:])
    return model


def quarterly(**series):
    return pd.DataFrame(series, pd.period_range("2000Q1", periods=len(Y), freq="Q"))


POLICY_DATA = quarterly(gdp=100 + Y.cumsum(), pi=np.where(Y == 0.9, np.nan, Y[::-1]))
VAR_DATA = quarterly(output=Y, rate=np.roll(Y, 3) + Y**2)


def policy_model():
    """Equations with an expectation, a trend, a missing value and a prior on a response."""
    equations = """gdp = potential + gap;  potential = potential(-1) + 0.4 + supply;
    gap = rho*gap(-1) + demand;  pi = 0.5*pi(+1) + slope*gap + cost;"""
    with pm.Model() as model:
        pm.Beta("rho", 5, 3), pm.Gamma("slope", mu=0.3, sigma=0.1)
        shocks = {"supply": 0.4, "demand": 0.5, "cost": pm.Gamma("sd", 8, 12)}
        names = {"variables": "gdp potential gap pi", "observed": "gdp pi"}
        economy = sysprior.from_equations(equations, shocks=shocks, **names)
        effect = sysprior.impulse_response(economy, 1, variable="pi", shock="demand")[1]
        sysprior.potential("effect", effect, pm.Normal.dist(0.15, 0.05))
        sysprior.likelihood("us", economy, POLICY_DATA)
    return model, economy


def svar_model():
    """A Minnesota VAR with sign restrictions and a narrative."""
    with pm.Model() as model:
        svar = sysprior.rotate("rotation", sysprior.bvar("var", VAR_DATA, 1), shocks=["policy"])
        impact = sysprior.impulse_response(svar, 0, shock="policy")[0]
        sysprior.potential("signs", impact * np.array([-1, 1]), lower=0)
        sysprior.narrative("event", svar, VAR_DATA, shock="policy", date="2001Q1", sign=1)
    return model, svar


def parameters(function):
    """List the name, kind and default of each public parameter."""
    if inspect.isclass(function) and issubclass(function, Warning):
        return []
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
        if not x.name.startswith("_")
    ]


def members(cls):
    """List the public attributes of a class, and the parameters of those that are methods."""
    fields = [x.name for x in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    found = {name: getattr(cls, name, None) for name in sorted({*dir(cls), *fields})}
    return {
        name: parameters(x) if inspect.isfunction(x) else []
        for name, x in found.items()
        if not name.startswith("_")
    }


def signatures():
    """Describe every public name, and every public member of a class as ``Class.member``."""
    found = {}
    for name in sysprior.__all__:
        found[name] = parameters(value := getattr(sysprior, name))
        if inspect.isclass(value) and not issubclass(value, Warning):
            found |= {f"{name}.{member}": x for member, x in members(value).items()}
    return found


if __name__ == "__main__":
    release = sys.argv[1]
    lines = [f"{json.dumps(name)}: {json.dumps(x)}" for name, x in signatures().items()]
    (FOLDER / f"signatures_{release}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    runs = {
        "7b54924": {
            "smc": lambda: sysprior.sample_smc(300, model=ar1_model(), **options),
            "nuts": lambda: sysprior.sample(300, target_accept=0.95, model=ar1_model(), **options),
        },
        "92891bd": {
            "policy": lambda: sysprior.sample(300, tune=300, model=policy_model()[0], **options),
            "svar": lambda: sysprior.sample_smc(150, model=svar_model()[0], **options),
        },
    }
    for name, run in runs[release].items():
        run().to_netcdf(str(FOLDER / f"{name}_pymc{pm.__version__[0]}.nc"))
