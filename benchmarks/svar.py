"""Sign-restricted VARs: ``python -m benchmarks.svar [uhlig.csv kilian.csv]``.

The measure is effective draws of the worst reported response for each CPU second, from the data to
those responses, on one core and with compiled kernels. Without the files that the examples read,
only a VAR of 20 variables is timed, on simulated data.
"""

import functools
import resource
import sys
import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_sysprior as sysprior
from benchmarks import accept_reject
from benchmarks.common import header, row, start
from examples import kilian_murphy, uhlig

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}
SECONDS = 2
# With this bound on the elasticity of supply, one rotation in 1e9 passes.
TIGHT = 0.000195


def by_numpy(batch):
    """Return the draws that pass in a second, and the rotations tried in it."""
    rng, started, counts = np.random.default_rng(1), time.process_time(), np.zeros(2)
    while (seconds := time.process_time() - started) < SECONDS:
        passed, tried = batch(rng=rng)
        counts += len(passed), tried
    return counts / seconds


def by_smc(build, report, draws, chains=4):
    """Return the worst effective size, the seconds, and the mass of the restrictions."""
    started = time.process_time()
    model, svar = build()
    idata = sysprior.sample_smc(draws, chains=chains, model=model, **QUIET)
    values = report(idata, svar).values()
    seconds = time.process_time() - started
    size = min(min(float(np.asarray(az.ess(np.asarray(x)))), x.size) for x in values)
    return size, seconds, float(np.exp(idata.sample_stats["log_posterior_mass"]).mean())


def compare(label, build, report, batches, draws):
    size, seconds, mass = by_smc(build, report, draws)
    # Where few pass in the time, the rate follows from the mass.
    rates = [x if x * SECONDS > 100 else tried * mass for x, tried in map(by_numpy, batches)]
    cells = (f"{x:,.0f}" if x > 10 else f"{x:.2g}" for x in (size, seconds, size / seconds, *rates))
    row(label, f"{mass:.3g}", f"{4 * draws:,}", *cells)


def large_model(n=20, lags=12, dates=500):
    """Return a Minnesota VAR in which one shock raises the first four series for half a year."""
    rng, values = np.random.default_rng(0), np.zeros((dates, n))
    impact = np.eye(n) + 0.3 * np.tril(rng.standard_normal((n, n)), -1)
    for t in range(1, dates):
        values[t] = 0.9 * values[t - 1] + impact @ rng.standard_normal(n)
    with pm.Model() as model:
        svar = sysprior.rotate("rotation", sysprior.bvar("var", values, lags), shocks="policy")
        early = sysprior.impulse_response(svar, 5, variable=[0, 1, 2, 3], shock="policy")
        sysprior.potential("signs", early, lower=0)
    return model, svar


def large_report(idata, svar):
    responses = sysprior.impulse_response(svar, 24, shock="policy")
    values = sysprior.evaluate(idata, responses).values
    return {(h, i): values[:, :, h, i] for h in (0, 12, 24) for i in (0, 10, 19)}


def main(*paths):
    start()
    by_smc(functools.partial(large_model, 4, 1, 50), lambda *x: {0: np.eye(2, 9)}, 200, 1)
    if paths:
        monetary, oil = (pd.read_csv(path, index_col=0) for path in paths)
        columns = ("Effective", "CPU s", "`sample_smc`", "Usual NumPy", "Tailored NumPy")
        header("Model", "Mass", "Draws", *columns)
        law = accept_reject.FlatPosterior(monetary, uhlig.LAGS, False)
        ways = (accept_reject.usual_uhlig, accept_reject.tailored_uhlig)
        batches = [functools.partial(way, monetary, law) for way in ways]
        for draws in (2000, 20_000):
            compare("Uhlig", lambda: uhlig.build_model(monetary), uhlig.reported, batches, draws)
        law = accept_reject.FlatPosterior(oil, kilian_murphy.LAGS, True)
        ways = (accept_reject.usual_kilian_murphy, accept_reject.tailored_kilian_murphy)
        for label, bound in {
            "Kilian and Murphy": kilian_murphy.ELASTICITY,
            "Tighter": TIGHT,
        }.items():
            build = functools.partial(kilian_murphy.build_model, oil, bound)
            batches = [functools.partial(way, law, elasticity=bound) for way in ways]
            compare(label, build, lambda idata, _: kilian_murphy.reported(idata), batches, 2000)
    size, seconds, mass = by_smc(large_model, large_report, 2000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"\n20 variables, 12 lags, mass {mass:.2g}: {size:,.0f} effective of 8,000 draws, and as "
        f"many of the prior, in {seconds:.0f} CPU s. The process peaked at {peak:.1f} GB."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
