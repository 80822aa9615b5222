"""One table of what the system priors say, and of what became of it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.models import current_model
from pymc_sysprior._compat.results import make_dataset
from pymc_sysprior.checks.findings import Context, examine
from pymc_sysprior.checks.identification import identify
from pymc_sysprior.checks.parameters import parameter_draws, parameter_table
from pymc_sysprior.checks.prior_draws import (
    draw_composite,
    draw_marginal,
    prior_part,
    resample_composite,
)
from pymc_sysprior.checks.report import Summary
from pymc_sysprior.draws import Draws, held_groups, read_groups
from pymc_sysprior.draws.expressions import lineage
from pymc_sysprior.draws.records import is_stale
from pymc_sysprior.evaluation import CannotDrawError, Evaluator
from pymc_sysprior.exceptions import InputWarning, ReliabilityWarning, warn
from pymc_sysprior.marks import Requirement
from pymc_sysprior.priors.terms import SystemPrior, model_terms
from pymc_sysprior.sampling import arguments

# Fewer draws leave under ten beyond either end of a 90% interval.
_FEWEST_DRAWS = 200
# Marginal draws are cheap, and many are lost where a statistic is NaN.
_MARGINAL_FACTOR = 5
# A small feasible share gets more draws, if the model is small enough.
_SMALL_SHARE, _MORE_VALUES = 0.02, 1_000_000


def summary(
    idata: Any = None,
    *,
    model: pm.Model | None = None,
    prob: float = 0.9,
    tolerance: float = 0.1,
    draws: int = 4000,
    random_seed: Any = 0,
) -> Summary:
    """Show each statistic as stated, under the marginal and the composite prior, and a posteriori.

    The summary warns, in its text and not through Python's warnings, where the composite prior is
    far from the stated one and where the data conflict with a system prior. It also says which
    parameters the system priors moved, which the data say nothing about and what holds those, and
    what share of the marginal prior meets each implied condition, such as stationarity. After
    Ctrl-C it returns what is known so far, with a warning.

    Parameters
    ----------
    idata : InferenceData or DataTree, optional
        A result of the model. Without one, the priors alone are shown. The composite prior is
        drawn by SMC unless the result has it. Draws of another model are refused, and a run that
        has not converged gives a `ConvergenceWarning`.
    model : pm.Model, optional
        By default, the model in context.
    prob : float
        The probability in each interval, which is central.
    tolerance : float
        The Kolmogorov distance between stated density and composite prior that counts as far.
    draws : int
        Draws from the composite prior, if needed: at least 200. Five times as many come from the
        marginal prior. Under tight system priors they are worth a fifth as many independent ones.
    random_seed : int or numpy.random.Generator

    Returns
    -------
    Summary
        With the DataFrames ``table`` and ``parameters``, and ``feasible``, ``conditions``,
        ``warnings`` and ``notes``.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Normal("x", shape=2)
    ...     _ = sysprior.potential("first", x[0], pm.Normal.dist(2, 1))
    ...     checked = sysprior.summary()
    >>> checked.table.loc["first", ["stated_mean", "composite_mean"]].astype(float).round().tolist()
    [2.0, 1.0]
    >>> checked.parameters["moved"].tolist()
    [True, False]
    """
    if hasattr(idata, "free_RVs") and model is None:
        idata, model = None, idata
    model = current_model(model, "summary")
    priors = model_terms(model).system
    if not priors:
        raise ValueError(
            "The model has no system prior. Add one with `potential`; for a table of the "
            "parameters, use `arviz.summary`."
        )
    for name, value in {"prob": prob, "tolerance": tolerance}.items():
        if not 0 < value < 1:
            raise ValueError(f"`{name}` must lie between 0 and 1, not {value!r}.")
    rng = np.random.default_rng(arguments.root_seed(random_seed))
    if (count := arguments.count(draws, "draws")) < _FEWEST_DRAWS:
        count = _FEWEST_DRAWS
        warn(f"`draws` is raised to {count}, the fewest that give an interval.", InputWarning)
    held = {} if idata is None else read_groups(idata, model, held_groups(idata), redraw_prior=True)
    doubts = [text for x in held.values() for text in x.warnings]
    attempt, conditions = _Attempts(), _conditions(priors)
    graphs = [x for p in priors for x in (p.log_density, p.statistic, p.argument, p.lower, p.upper)]
    graphs = [x for x in graphs if x is not None] + list(conditions.values())
    stages, notes = _stages(held, model, graphs, count, rng, attempt)
    anchor = next((stages[x] for x in ("composite", "posterior") if x in stages), None)
    anchor = anchor or stages.get("marginal") or _start(model)
    context = Context(model, stages, anchor, prob, tolerance, rng, attempt)

    admitted: Any = [None] * len(priors)
    shares = dict.fromkeys(conditions, np.nan)
    if marginal := stages.get("marginal"):
        admitted = _admitted(marginal, rng, attempt)
        shares = {name: float(marginal.evaluate([x])[0].mean()) for name, x in conditions.items()}
    findings = [examine(prior, context, own) for prior, own in zip(priors, admitted, strict=True)]
    notes += [text for x in findings for text in x.notes]
    values = parameter_draws(model, stages, rng)
    parameters = parameter_table(model, values, prob)
    verdicts = pd.DataFrame(columns=["identified", "held_by"])
    if model_terms(model).likelihood:
        nearest = values.get("posterior") or values.get("composite", {})
        found = attempt("identification", identify, model, nearest, rng)
        verdicts, notes = (verdicts, notes) if found is None else (found[0], notes + found[1])
    parameters = parameters.join(verdicts.astype({"identified": "boolean"}))
    if attempt.skipped:
        doubts.insert(0, f"Interrupted, so this summary lacks {', '.join(attempt.skipped)}.")
        warn(doubts[0], ReliabilityWarning)
    return Summary(
        table=pd.concat([pd.DataFrame.from_dict(x.rows, orient="index") for x in findings]),
        parameters=parameters.fillna({"held_by": ""}),
        feasible=float(np.all(admitted, axis=0).mean()) if marginal else np.nan,
        warnings=(*doubts, *(text for x in findings for text in x.warnings)),
        notes=tuple(notes),
        prob=prob,
        _cells=pd.concat([pd.DataFrame.from_dict(x.cells, orient="index") for x in findings]),
        conditions=shares,
    )


class _Attempts:
    """Runs the slow steps until Ctrl-C. That step and the later ones give None, and are listed."""

    def __init__(self) -> None:
        self.skipped: list[str] = []

    def __call__(self, name: str, step: Callable[..., Any], *arguments: Any) -> Any:
        partial = None
        try:
            if not self.skipped:
                return step(*arguments)
        except KeyboardInterrupt as error:
            # A sampler hands over the chains that it had finished.
            partial = getattr(error, "draws", None)
        self.skipped.append(name if partial is None else f"some draws of {name}")
        return partial


def _stages(
    held: dict[str, Draws], model: pm.Model, graphs: list, count: int, rng: Any, attempt: _Attempts
) -> tuple[dict[str, Draws], list[str]]:
    """Return the draws of each stage that has any, with the graphs evaluated, and notes."""
    terms, stages, notes = model_terms(model), {}, []

    def marginal() -> Draws:
        (draws := draw_marginal(model, graphs, _MARGINAL_FACTOR * count, rng)).evaluate(graphs)
        return draws

    if "posterior" in held:
        stages["posterior" if terms.likelihood else "composite"] = held["posterior"].unweighted()
    if (prior := held.get("prior")) and not is_stale(prior.dataset, model):
        whole = all(rv.name in prior.dataset for rv in lineage(model, graphs))
        stages |= {"composite": prior.unweighted()} if whole else {}
    try:
        stages["marginal"] = attempt("the marginal prior", marginal)
        if "composite" not in stages:
            step: tuple = "the composite prior", draw_composite, model, [], count, rng
            cheap = stages["marginal"] and resample_composite(stages["marginal"], count)
            stages["composite"] = cheap or attempt(*step)
    except CannotDrawError as error:
        notes.append(f"The marginal prior has no draws, as {error}.")
        if "composite" not in stages:
            notes.append(
                "Nothing was checked, for want of the composite prior. If it is proper, add the "
                "`prior` group of `sample_prior_predictive` to the result."
            )
    # One pass solves a system once for all of its statistics.
    return {stage: x for stage, x in stages.items() if x and x.evaluate(graphs)}, notes


def _conditions(priors: Sequence[SystemPrior]) -> dict[str, Variable]:
    """Return, for each kind of condition that the priors imply, whether it holds throughout."""
    kinds: dict[str, dict[Requirement, None]] = {}
    for requirement in (x for prior in priors for x in prior.requirements):
        kinds.setdefault(requirement.condition.adjective, {})[requirement] = None
    return {name: pt.all([pt.all(x.margin > 0) for x in kind]) for name, kind in kinds.items()}


def _admitted(marginal: Draws, rng: np.random.Generator, attempt: _Attempts) -> np.ndarray:
    """Return, in a row for each system prior, which marginal draws have a positive density."""
    graphs = [prior.log_density for prior in model_terms(marginal.model).system]
    admitted = np.concatenate(marginal.evaluate(graphs)) > -np.inf
    size = sum(x[0, 0].size for x in marginal.dataset.values())
    count = min(10 * admitted.shape[1], _MORE_VALUES // size)
    if admitted.all(axis=0).mean() < _SMALL_SHARE and count > admitted.shape[1]:
        more = draw_marginal(marginal.model, graphs, count, rng)
        if logs := attempt("a precise feasible share", more.evaluate, graphs):
            return np.concatenate(logs) > -np.inf
    return admitted


def _start(model: pm.Model) -> Draws:
    """Return a few points near the initial one, as draws."""
    part = prior_part(model, [], model_terms(model).system)
    evaluator = Evaluator(part)
    return Draws(make_dataset(evaluator.values(evaluator.examples[None]), part), model, "start")
