"""Time and peak memory of one SMC chain as the problem grows: ``python -m benchmarks.scale``.

Each case runs in a fresh process, so its memory includes Python and PyMC. The model is the GDP
example's with the Beta prior, and with a bound on the impulse response where there is a horizon.
"""

import resource
import subprocess
import sys
import time

CASES = [
    (2000, 1, 0),
    (20_000, 1, 0),
    (20_000, 1, 40),
    (200_000, 1, 40),
    (20_000, 10, 40),
    (20_000, 1, 400),
    (1_000_000, 1, 0),
]


def run(particles, copies, horizon):
    started = time.perf_counter()
    import numpy as np
    import pymc as pm

    import pymc_sysprior as sysprior
    from examples import paper
    from examples.data import gdp_cycle

    imported = time.perf_counter()
    y = gdp_cycle()
    now, first, second = (np.tile(x, copies) for x in (y[2:], y[1:-1], y[:-2]))
    with paper.build_model(paper.BETA) as model:
        phi, variance = model["phi"], pm.InverseGamma("sigma2", 3, 1)
        if horizon:
            sysprior.potential(
                "response", sysprior.impulse_response(sysprior.AR(phi), horizon), upper=3
            )
        pm.Normal("y", phi[0] * first + phi[1] * second, variance**0.5, observed=now)
        sysprior.sample_smc(particles, chains=1, random_seed=1, progressbar=False)
    finished = time.perf_counter()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    times = f"{imported - started:.1f} | {finished - imported:.1f}"
    print(f"| {particles:,} | {len(now):,} | {horizon or '-'} | {times} | {peak / 1e6:.0f} |")


def main():
    print("| Particles | Observations | Horizon | Import, s | Sampling, s | Peak memory, MB |")
    print("|--:" * 6 + "|", flush=True)
    for case in CASES:
        command = [sys.executable, "-W", "ignore", "-m", "benchmarks.scale", *map(str, case)]
        subprocess.run(command, check=True)


if __name__ == "__main__":
    run(*map(int, sys.argv[1:])) if sys.argv[1:] else main()
