"""The priors of a .mod file, as variables and system priors of a PyMC model."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pytensor.graph.basic import Variable
from scipy import optimize, special, stats

from pymc_sysprior._compat.distributions import BoundedRV
from pymc_sysprior.exceptions import ModelWarning, warn
from pymc_sysprior.languages.description import Prior, Restriction
from pymc_sysprior.languages.source import EquationError
from pymc_sysprior.priors.potentials import potential
from pymc_sysprior.statistics.moments import autocorrelation, variance
from pymc_sysprior.statistics.responses import impulse_response
from pymc_sysprior.systems.equations import Equations


def _frozen(family: str, shift: Any, scale: Any, a: Any, b: Any) -> Any:
    """Return SciPy's form of a family. All but three are a power 1/b of a Gamma(a) variable."""
    if family == "normal":
        return stats.norm(shift, scale)
    is_beta = family in ("beta", "uniform", "flat")
    return (stats.beta if is_beta else stats.gengamma)(a, b, shift, scale)


class FilePrior(BoundedRV):
    """The family of Dynare's that ``name`` says. Its own parameters are those of `_frozen`."""

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        _, lower, upper, *own = (np.asarray(x).flat[0] for x in arguments[:-1])
        whole = _frozen(self.name, *own)
        draws = np.array(whole.rvs(arguments[-1], random_state=rng))
        outside = ~((lower < draws) & (draws < upper))
        low, high = whole.cdf([lower, upper])
        again = whole.ppf(rng.uniform(low, high, outside.sum()))
        draws[outside] = again.clip(np.nextafter(lower, upper), np.nextafter(upper, lower))
        return draws

    def log_density(self, value: Variable, inputs: Sequence[Variable]) -> Variable:
        lower, upper, shift, scale, a, b = (np.float64(x.data.item()) for x in inputs[3:])
        z = (value - shift) / scale
        if self.name == "normal":
            kernel, constant = -z * z / 2, -np.log(2 * np.pi) / 2
        elif self.name in ("uniform", "flat"):
            kernel, constant = pt.zeros_like(z), np.log(scale) * (self.name == "flat")
        elif self.name == "beta":
            kernel, constant = (a - 1) * pt.log(z) + (b - 1) * pt.log1p(-z), -special.betaln(a, b)
        else:
            kernel, constant = (a * b - 1) * pt.log(z) - z**b, np.log(abs(b)) - special.gammaln(a)
        inside = (value >= lower) & (value <= upper)
        return pt.switch(inside, kernel + (constant - np.log(scale)), -np.inf)

    def log_mass(self, rv: Variable) -> float:
        lower, upper, *own = (x.data.item() for x in rv.owner.inputs[3:])
        low, high = _frozen(self.name, *own).cdf([lower, upper])
        return math.log(upper - lower if self.name == "flat" else high - low)


def _parameters(prior: Prior) -> tuple[float, float, float, float]:
    """Return the arguments of `_frozen` that give a prior's moments, as Dynare finds them."""
    family, mean, sd = prior.family, prior.mean, prior.sd
    start = 0.0 if math.isnan(prior.start) else prior.start
    if family == "uniform":
        if math.isnan(prior.start + prior.end):
            return mean - 3**0.5 * sd, 12**0.5 * sd, 1, 1
        if not (math.isnan(mean) and math.isnan(sd)):
            raise prior.token.error("Give a uniform prior its moments or its ends, and not both.")
        return start, prior.end - start, 1, 1
    if not sd > 0 or not (mean > start or family == "normal"):
        raise ValueError
    if family == "normal":
        return mean, sd, 1, 1
    if family == "beta":
        width = (1.0 if math.isnan(prior.end) else prior.end) - start
        share = (mean - start) / width
        total = share * (1 - share) * (width / sd) ** 2 - 1
        return start, width, share * total, (1 - share) * total
    if family == "gamma":
        return start, sd**2 / (mean - start), ((mean - start) / sd) ** 2, 1
    if family == "weibull":
        if start:
            warn(
                f"The Weibull prior in {prior.token.place} is shifted, as Dynare's manual says. "
                "Dynare 5 leaves the shift out of the density, so its results differ.",
                ModelWarning,
            )
        spread = math.log1p((sd / (mean - start)) ** 2)
        power = optimize.brentq(
            lambda x: math.lgamma(1 + 2 * x) - 2 * math.lgamma(1 + x) - spread, 0, 100, xtol=1e-15
        )
        return start, (mean - start) / math.gamma(1 + power), 1, 1 / power
    # For the inverse gammas, Dynare takes the mean to be that before the shift.
    ratio = (mean / sd) ** 2
    if family == "inv_gamma2":
        return start, mean * (1 + ratio), 2 + ratio, -1
    excess = ratio and optimize.brentq(
        lambda x: x / special.poch(x + 0.5, 0.5) ** 2 - ratio / (1 + ratio),
        0,
        1 + ratio,
        xtol=1e-300,
    )
    return start, mean * special.poch(excess + 0.5, 0.5), 1 + excess, -2


def add_prior(name: str, prior: Prior, model: pm.Model) -> Variable:
    """Add an entry of ``estimated_params`` as a free variable. One without a shape is flat."""
    lower, upper = np.fmax(prior.lower, -np.inf), np.fmin(prior.upper, np.inf)
    if not lower < upper:
        raise prior.token.error("The lower bound must be below the upper one.")
    if not prior.family and math.isinf(upper - lower):
        if not lower < prior.initial < upper:
            raise prior.token.error(
                "Without a prior, this needs an initial value inside its bounds."
            )
        ends = [x if math.isfinite(x) else None for x in (lower, upper)]
        transform = None if ends == [None, None] else Interval(*ends)
        with model:
            return pm.Flat(name, initval=prior.initial, default_transform=transform)
    family = prior.family or "flat"
    try:
        with np.errstate(all="ignore"):
            own = _parameters(prior) if prior.family else (lower, upper - lower, 1, 1)
            whole, tail = _frozen(family, *own), prior.tail * bool(prior.family)
            ends = [prior.start, prior.end] if family == "normal" else [np.nan] * 2
            lower = np.nanmax([lower, ends[0], whole.ppf(tail)])
            upper = np.nanmin([upper, ends[1], whole.isf(tail)])
            low, high = whole.cdf([lower, upper])
    except (ArithmeticError, ValueError) as error:
        if isinstance(error, EquationError):
            raise
        low = high = math.nan
    if not (low < high and np.isfinite(own).all()):
        raise prior.token.error(
            f"No {family} prior has this mean and standard deviation, or it has no mass within "
            "the bounds."
        )
    starts = (prior.initial, prior.mean, whole.ppf((low + high) / 2))
    initial = next((x for x in starts if lower < x < upper), (lower + upper) / 2)
    numbers = [pt.constant(np.float64(x)) for x in (initial, lower, upper, *own)]
    op = FilePrior(name=family, signature=f"{','.join(['()'] * 7)}->()", dtype="float64")
    rv = op.make_node(pytensor.shared(np.random.default_rng(0)), None, *numbers).outputs[1]
    return model.register_rv(rv, name)


def add_restriction(
    name: str, restriction: Restriction, system: Equations, model: pm.Model
) -> None:
    """Add a line of ``irf_calibration`` or ``moment_calibration`` as a system prior."""
    kind, (first, second), periods, lower, upper = restriction
    # Dynare leaves out measurement errors here, and for responses the shocks' correlations.
    system = copy.copy(system)
    system.obs_cov = None
    if kind == "moment":
        table = autocorrelation(
            system, sorted({*map(abs, periods)}), variable=list(dict.fromkeys([first, second]))
        )
        rows = {lag: table[..., i, :, :] for i, lag in enumerate(sorted({*map(abs, periods)}))}
        values = pt.stack(
            [
                variance(system, variable=first)
                if (first, k) == (second, 0)
                else rows[abs(k)][(..., -1, 0) if k > 0 else (..., 0, -1)]
                for k in periods
            ],
            axis=-1,
        )
    else:
        vars(system).pop("companion", None)
        system.impact = system.separate_impact
        values = impulse_response(system, periods[-1] - 1, variable=first, shock=second)
        values = values[..., periods[0] - 1 :]
        if kind == "relative response":
            values = 100 * values / system.sizes[..., system.shocks.index(second), None]
    if len(periods) == 1:
        potential(name, values[..., 0], lower=lower, upper=upper, model=model)
    else:
        inside = [sign * (values - x) for sign, x in ((1, lower), (-1, upper)) if math.isfinite(x)]
        potential(name, pt.minimum(inside[0], inside[-1]).max(axis=-1), lower=0, model=model)
