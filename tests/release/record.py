"""Record the signatures and two results of a release, which later versions must keep serving.

The files beside this one were made from commit 7b54924, once on each generation of PyMC:

    git worktree add ../release 7b54924
    PYTHONPATH=../release python tests/release/record.py
"""

import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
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


def parameters(function):
    """List the name, kind and default of each public parameter."""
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
        if inspect.isclass(value):
            found |= {f"{name}.{member}": x for member, x in members(value).items()}
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(x)}" for name, x in signatures().items()]
    (FOLDER / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    with ar1_model():
        results = {"smc": sysprior.sample_smc(300, **options)}
        results["nuts"] = sysprior.sample(300, target_accept=0.95, **options)
    for sampler, result in results.items():
        result.to_netcdf(str(FOLDER / f"{sampler}_pymc{pm.__version__[0]}.nc"))
