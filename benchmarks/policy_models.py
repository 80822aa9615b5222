"""Policy models at scale, in CPU time on one core: ``python -m benchmarks.policy_models``."""

import re
import resource
import time

import numpy as np
import pymc as pm

import pymc_sysprior as sysprior
from benchmarks.common import cpu_seconds, header, row, start
from examples import projection_model
from pymc_sysprior.evaluation import Evaluator


def countries(count, values):
    """Return projection models of ten equations each, linked by trade in a ring."""
    blocks, words = [], [*projection_model.VARIABLES, *projection_model.SHOCKS]
    for i in range(count):
        text = projection_model.EQUATIONS.replace(
            "+ demand", f"+ 0.05*gap_{(i + 1) % count}(-1) + demand"
        )
        blocks.append(re.sub(rf"\b({'|'.join(words)})\b", rf"\1_{i}", text))

    def of_all(names):
        return [f"{name}_{i}" for i in range(count) for name in names]

    sizes = [sd for sd, _ in projection_model.SHOCKS.values()] * count
    return sysprior.from_equations(
        "".join(blocks),
        variables=of_all(projection_model.VARIABLES),
        shocks=dict(zip(of_all(projection_model.SHOCKS), sizes, strict=True)),
        observed=of_all(projection_model.OBSERVED),
        parameters=values,
    )


def main():
    """Time the log likelihood and its gradient in the nine coefficients that countries share."""
    start()
    header("Equations", "States", "Dates", "Building, s", "Value and gradient, ms", "Peak MB")
    priors, us = projection_model.SHARES | projection_model.POSITIVE, projection_model.load_data()
    for count, repeats in ((1, 1), (1, 10), (15, 1), (15, 10)):
        with pm.Model() as model:
            values = {name: pm.Normal(name, *moments) for name, moments in priors.items()}
            system, building = cpu_seconds(countries, count, values)
            pm.Potential("us", sysprior.log_likelihood(system, np.tile(us, (repeats, count))))
        evaluator = Evaluator(model)
        density, calls = evaluator.density.bind(), max(2, 200 // count**2 // repeats)
        if not np.isfinite(density(evaluator.start)[0]):
            raise RuntimeError("The model has no solution, so its time would not be typical.")
        started = time.process_time()
        for _ in range(calls):
            density(evaluator.start)
        each = 1e3 * (time.process_time() - started) / calls
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        sizes = len(system.variables), system.n_states, repeats * len(us)
        row(*sizes, f"{building:.2f}", f"{each:.3g}", f"{peak:.0f}")


if __name__ == "__main__":
    main()
