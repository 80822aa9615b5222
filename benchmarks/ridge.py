"""Other coordinates for the AR(2)'s Beta prior, with no data: ``python -m benchmarks.ridge``.

Near a unit root the share jumps from 0 to 1 as the cycle's period enters the band. A density on it
then has a ridge at each end of the band, as narrow as the root is near. Each row maps the real line
to the two partial autocorrelations in another way. It needs nutpie.
"""

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import pymc_sysprior as sysprior
from benchmarks.common import header, row, start
from benchmarks.nuts import worst_size

SEEDS, DRAWS, TARGETS = (1, 2, 3), 5000, (0.8, 0.95, 0.998)
MAPS = {
    "tanh x": pt.tanh,
    "x / √(1 + x²)": lambda x: x / pt.sqrt(1 + x**2),
    "erf x": pt.erf,
    "The angle, sin(π/2 · tanh x)": lambda x: pt.sin(np.pi / 2 * pt.tanh(x)),
}


def build_model(squash):
    with pm.Model() as model:
        x = pm.Flat("x", shape=2, initval=[1.0, -0.7])
        first, second = partial = squash(x)
        phi = pm.Deterministic("phi", pt.stack([first * (1 - second), second]))
        jacobian = pt.log(pt.grad(partial.sum(), x)).sum() + pt.log1p(-second)
        pm.Potential("marginal", pm.logp(pm.Normal.dist(0, 2**0.5), phi).sum() + jacobian)
        share = sysprior.variance_share(sysprior.AR(phi), periods=(8, 32))
        sysprior.potential("share", share, pm.Beta.dist(15, 5))
    return model


def cell(compiled, target):
    """Return the median effective draws for 1,000 gradients, and all divergences."""
    rates, divergences = [], 0
    for seed in SEEDS:
        options = {"chains": 4, "cores": 1, "seed": seed, "progress_bar": False}
        run = nutpie.sample(compiled, draws=DRAWS, tune=1000, target_accept=target, **options)
        steps = float(run.sample_stats["n_steps"].sum())
        rates.append(1e3 * worst_size([run.posterior["phi"].values]) / steps)
        divergences += int(run.sample_stats["diverging"].sum())
    return f"{np.median(rates):.1f} ({divergences})"


def main():
    start()
    header("Map", *(f"`target_accept` {x}" for x in TARGETS))
    for name, squash in MAPS.items():
        compiled = nutpie.compile_pymc_model(build_model(squash), jitter_rvs=set())
        row(name, *(cell(compiled, target) for target in TARGETS))


if __name__ == "__main__":
    main()
