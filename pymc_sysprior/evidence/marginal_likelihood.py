"""The evidence of a model, from any sampler's draws."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_sysprior._compat.diagnostics import serial_size
from pymc_sysprior._compat.models import current_model
from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.draws import Draws, optional_model, read_draws
from pymc_sysprior.draws.bridge_sampling import Overlap
from pymc_sysprior.draws.estimates import Estimate, over_chains
from pymc_sysprior.draws.proposals import CannotFitError
from pymc_sysprior.draws.records import recorded_normalizer
from pymc_sysprior.evidence.comparison import Sample
from pymc_sysprior.evidence.marginals import (
    flag_priors_on_data,
    log_marginal_constant,
    refuse_improper,
)
from pymc_sysprior.evidence.normalizer import admits_all, estimate_normalizer
from pymc_sysprior.exceptions import InputWarning, ReliabilityWarning, warn
from pymc_sysprior.sampling import arguments
from pymc_sysprior.sampling.arguments import refuse_point_masses
from pymc_sysprior.sampling.conjugate.standard_form import has_exact_posterior
from pymc_sysprior.sampling.smc.atlas import best_overlap
from pymc_sysprior.sampling.smc.driver import sample_smc
from pymc_sysprior.sampling.smc.sheets import find_sheet

_METHODS = ("auto", "bridge", "gelfand_dey", "smc")
_CONSTANTS = ("log_marginal_likelihood", "log_normalizer")
# The truncation keeps most draws, and leaves out the tails, where a normal density fits worst.
_DEFAULT_P = 0.9
# With fewer points where draws and proposals overlap, the error of the bridge exceeds 0.1.
_FEWEST_SHARED = 100
# Below this effective size, or above this error, the error is itself too uncertain to report.
_FEWEST_EFFECTIVE = 40
_LARGEST_ERROR = 0.3
# A result's own log Z is used up to the first error, or the second if a new one would be dear.
_HELD_ERRORS = (0.015, 0.1)
# A new one is made as precise as the integral that it divides, within these limits.
_NORMALIZER_ERRORS = (0.01, 0.03)
# The spread of fewer SMC chains says too little about their error.
_FEWEST_CHAINS = 4
# Two runs on one model differ by less than so many of their widened errors, plus rounding.
_ERRORS, _HARMLESS_GAP = 5, 0.01


@dataclass(frozen=True, repr=False)
class LogEvidence(Estimate):
    """What `log_evidence` returns: an `Estimate` of log p(Y).

    Attributes
    ----------
    method : str
        The method that was used.
    log_normalizer : Estimate
        The log Z that has been divided out.
    sample : Sample or None
        Which observations the evidence is a density of, for `compare` to check.
    """

    method: str
    log_normalizer: Estimate
    sample: Sample | None = field(default=None, compare=False)


def log_evidence(
    idata: Any,
    method: str = "auto",
    *,
    p: float | None = None,
    model: pm.Model | None = None,
    normalizer_draws: int | None = None,
    random_seed: Any = None,
) -> LogEvidence:
    """Estimate the log evidence, log p(Y) = log ∫ L(Y|θ) p_s(h(θ)) p_m(θ) dθ − log Z.

    The error includes the serial dependence of the draws and the error of log Z. It cannot
    include a mode that the sampler never found. An improper marginal prior is refused, as are
    draws that do not follow the model's posterior; a system prior that reads the data is flagged.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With all free variables in the group ``posterior``.
    method : {"auto", "bridge", "gelfand_dey", "smc"}
        ``"bridge"`` is bridge sampling with a normal density fitted to the unconstrained draws,
        or with one that follows the thin sheet of tight system priors.
        ``"gelfand_dey"`` is the modified harmonic mean. ``"smc"`` pools what the chains of
        `sample_smc` or ``pm.sample_smc`` recorded, and divides the latter by Z. ``"auto"`` is
        the bridge, which is usually the most precise. For SMC draws it turns to ``"smc"`` when
        the normal density fits too poorly, or when there is no model. With a `bvar` it is a new
        run of SMC from the closed form, with as many draws as the result has.
    p : float, optional
        For Gelfand-Dey, the share of the normal density that its truncation keeps: 0.9 by default.
    model : pm.Model, optional
        The model that was sampled; by default, the one in context. Only ``"smc"`` on a result of
        `sample_smc` does without.
    normalizer_draws : int, optional
        The ``draws`` of `log_normalizer`. Without it, a log Z that the group ``prior`` holds for
        this model is used, unless it is rough and a better one is cheap.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    LogEvidence
        An `Estimate` that also has ``method`` and ``log_normalizer``.

    Examples
    --------
    >>> with pm.Model():
    ...     x = sysprior.potential("positive", pm.Normal("x"), lower=0)
    ...     _ = pm.Normal("y", x, observed=0.0)
    ...     idata = sysprior.sample_smc(cores=1, random_seed=1, progressbar=False)
    ...     evidence = sysprior.log_evidence(idata, random_seed=1)
    >>> bool(abs(evidence.value + np.log(4 * np.pi) / 2) < 4 * evidence.nse)
    True
    """
    _check_method(method, p)
    budget = (
        None if normalizer_draws is None else arguments.count(normalizer_draws, "normalizer_draws")
    )
    rng = np.random.default_rng(arguments.root_seed(random_seed))
    statistics = result_groups(idata).get("sample_stats", {})
    recorded = _recorded_by_smc(statistics, "log_marginal_likelihood")
    ours = _recorded_by_smc(statistics, "log_normalizer")
    if method == "smc" and not len(recorded):
        raise ValueError(
            "`method='smc'` needs `log_marginal_likelihood` in the group 'sample_stats', which "
            "only SMC records. Use `method='bridge'` for other draws."
        )
    no_model = optional_model(model, "log_evidence") is None
    if no_model and len(ours) and len(recorded) and method in ("auto", "smc"):
        return _as_recorded(recorded, ours, budget)

    model = current_model(model, "log_evidence")
    evidence = _of_model(idata, model, method, p, budget, rng, recorded, ours)
    return replace(evidence, sample=Sample.of(model))


def _of_model(
    idata: Any, model: pm.Model, method: str, p: float | None, budget: int | None,
    rng: np.random.Generator, recorded: np.ndarray, ours: np.ndarray,
) -> LogEvidence:  # fmt: skip
    """``recorded`` and ``ours`` are each SMC chain's log evidence and log Z, if it has them."""
    refuse_improper(model)
    refuse_point_masses(model)
    exact = method in ("auto", "smc") and has_exact_posterior(model)
    draws = read_draws(idata, model, strict=not exact).unweighted()
    flag_priors_on_data(model)
    if exact:
        if method == "smc" and len(ours):
            return _as_recorded(recorded, ours, budget)
        return _by_a_new_run(draws, recorded if len(ours) else ours, budget, rng)
    overlap = _overlap(draws, rng, method, len(recorded) > 0 and method in ("auto", "smc"))
    # SMC needs no constant, but it is just as wrong if the prior's draws contradict its density.
    constant = log_marginal_constant(model, rng)
    poor = overlap is None or (len(recorded) > 1 and overlap.shared_size < _FEWEST_SHARED)
    if overlap is None or method == "smc" or (method == "auto" and poor):
        if len(ours):
            return _as_recorded(recorded, ours, budget)
        _refuse_restricted_start(draws, rng)
        normalizer = estimate_normalizer(draws.evaluator, budget, rng)
        return _result(_pooled(recorded) - normalizer, "smc", normalizer)

    integral = overlap.gelfand_dey(p or _DEFAULT_P) if method == "gelfand_dey" else overlap.bridge()
    _flag_poor_draws(draws, overlap, integral)
    held = None if budget else recorded_normalizer(result_groups(idata).get("prior"), model)
    if held is not None and _will_do(held, draws):
        normalizer = held
    else:
        goal = float(np.clip(integral.nse, *_NORMALIZER_ERRORS))
        normalizer = estimate_normalizer(draws.evaluator, budget, rng, goal)
    evidence = integral - normalizer - constant
    return _result(evidence, "bridge" if method == "auto" else method, normalizer)


def _will_do(held: Estimate, draws: Draws) -> bool:
    """Tell whether a log Z that the result holds is precise enough, given the cost of another."""
    if not _HELD_ERRORS[0] < held.nse <= _HELD_ERRORS[1]:
        return held.nse <= _HELD_ERRORS[0]
    evaluator = draws.evaluator
    # Averaging cannot reach a Z below a thousandth.
    return held.value < np.log(1e-3) or not evaluator.system.is_fast or bool(find_sheet(evaluator))


def _result(estimate: Estimate, method: str, normalizer: Estimate) -> LogEvidence:
    return LogEvidence(estimate.value, estimate.nse, method, normalizer)


def _as_recorded(evidences: np.ndarray, normalizers: np.ndarray, budget: int | None) -> LogEvidence:
    if budget is not None:
        warn(
            "`normalizer_draws` has no effect, as the estimate is that of `sample_smc`, with its "
            "own log Z. For a smaller error, give the sampler more `draws`.",
            InputWarning,
        )
    return _result(_pooled(evidences), "smc", over_chains(normalizers))


def _by_a_new_run(
    draws: Draws, recorded: np.ndarray, budget: int | None, rng: np.random.Generator
) -> LogEvidence:
    """Run SMC from the exact posterior of a conjugate block.

    Among so many parameters, the draws of a slightly different model pass for this one's. What
    their sampler recorded is therefore only compared.
    """
    chains, length = draws.shape
    options: dict[str, Any] = {"model": draws.model, "cores": 1, "progressbar": None}
    run = sample_smc(
        length, chains=max(chains, _FEWEST_CHAINS), var_names=[], random_seed=rng, **options
    )
    evidences, normalizers = (_recorded_by_smc(run.sample_stats, key) for key in _CONSTANTS)
    if len(evidences) < _FEWEST_CHAINS:
        # The sampler answers Ctrl-C with what has finished.
        raise KeyboardInterrupt
    result = _as_recorded(evidences, normalizers, budget)
    if len(recorded) > 1:
        gap = over_chains(recorded) - result
        if abs(gap.value) > _ERRORS * gap.nse + _HARMLESS_GAP:
            warn(
                f"The sampler recorded a log evidence that differs by {gap.value:.2f} from this "
                "model's, which is returned. The draws probably belong to another model.",
                ReliabilityWarning,
            )
    return result


def _check_method(method: str, p: float | None) -> None:
    if not isinstance(method, str) or method not in _METHODS:
        hint = " Pass the model as `model=`." if hasattr(method, "free_RVs") else ""
        raise ValueError(f"`method` must be one of {_METHODS}, not {method!r}.{hint}")
    if p is not None and method != "gelfand_dey":
        raise ValueError("`p` belongs to `method='gelfand_dey'`. Choose that, or leave `p` out.")
    if p is not None and not (isinstance(p, numbers.Real) and 0 < p <= 1):
        raise ValueError(f"`p` is a probability, above 0 and at most 1, not {p!r}.")


def _overlap(draws: Draws, rng: np.random.Generator, method: str, optional: bool) -> Overlap | None:
    """Return None if no proposal fits the draws and SMC's own estimate can stand in."""
    evaluator = draws.evaluator
    try:
        if evaluator.is_censored(draws.points).any():
            raise CannotFitError(
                "Some draws of a vague prior lie beyond the range of floating-point numbers, so no "
                "density fits them. Use `sample_smc` with `method='smc'`, or a tighter prior."
            )
        if method in ("auto", "bridge"):
            return best_overlap(evaluator, draws.points, draws.log_density, rng)
        discrete = evaluator.layout.discrete
        return Overlap.of(draws.points, draws.log_density, draws.target, discrete, rng)
    except CannotFitError:
        if optional:
            return None
        raise


def _recorded_by_smc(statistics: Any, name: str) -> np.ndarray:
    """Return one value for each chain. PyMC keeps a list of stages, all NaN but the last."""
    if name not in statistics:
        return np.empty(0)
    values = np.hstack(list(statistics[name].to_numpy().ravel())).astype(float)
    return values[~np.isnan(values)]


def _pooled(recorded: np.ndarray) -> Estimate:
    if not np.isfinite(recorded).all():
        raise ValueError(f"SMC recorded the log evidences {recorded}. Sample again.")
    if len(recorded) == 1:
        warn(
            "One SMC chain has no spread, so the error of its evidence is unknown (NaN). Run "
            "several chains, or pass the model and use `method='bridge'`.",
            ReliabilityWarning,
        )
    elif (spread := recorded.std(ddof=1)) > 1:
        warn(
            f"The chains' log evidences have a standard deviation of {spread:.1f}, so their mean "
            "is probably too low. Raise `draws`.",
            ReliabilityWarning,
        )
    return over_chains(recorded)


def _refuse_restricted_start(draws: Draws, rng: np.random.Generator) -> None:
    if not admits_all(draws.evaluator, rng):
        raise ValueError(
            "`pm.sample_smc` starts from draws that this model rules out, as with an `ordered` "
            "transform, so the evidence it records is wrong. Use `method='bridge'` or `sample_smc`."
        )


def _flag_poor_draws(draws: Draws, overlap: Overlap, integral: Estimate) -> None:
    problems, layout = [], draws.evaluator.layout
    sizes = [serial_size(column) for column in np.moveaxis(draws.points, -1, 0)]
    if min(sizes) < _FEWEST_EFFECTIVE:
        name = layout.names[layout.owners[np.argmin(sizes)]]
        problems.append(
            f"the chains have not mixed ({name!r} has an effective size of {min(sizes):.0f})"
        )
    if overlap.shared_size < _FEWEST_SHARED / 2 or integral.nse > _LARGEST_ERROR:
        problems.append("the fitted density matches the posterior too poorly for this many draws")
    if problems:
        warn(
            f"The evidence and its error are unreliable: {'; '.join(problems)}. Take more draws, "
            "reparameterise, or compare with `sample_smc`.",
            ReliabilityWarning,
        )
