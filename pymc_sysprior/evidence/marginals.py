"""What the evidence needs of a prior: that it is proper, has its constant, and reads no data."""

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.models import components, has_constant, is_improper, log_known_mass
from pymc_sysprior.draws.bridge_sampling import Overlap
from pymc_sysprior.draws.estimates import Estimate, log_mean
from pymc_sysprior.draws.proposals import CannotFitError, mismatch
from pymc_sysprior.evaluation import CannotDrawError, Evaluator
from pymc_sysprior.evaluation.marginal import MarginalSampler
from pymc_sysprior.exceptions import ModelWarning, warn
from pymc_sysprior.marks import ReadsData
from pymc_sysprior.priors.selection import submodel
from pymc_sysprior.priors.terms import model_terms

# They give the constant to about 0.005, which is below the usual error of a log evidence.
_DRAWS = 10_000


def refuse_improper(model: pm.Model) -> None:
    """Refuse marginal priors that do not integrate."""
    names = [rv.name for rv in model.free_RVs if any(map(is_improper, components(rv, model)))]
    if names:
        raise ValueError(
            f"The marginal priors of {names} are improper, so the normalizer and the evidence are "
            "not defined. Give them proper priors, such as a Uniform for a bounded parameter."
        )


def sampler_of(evaluator: Evaluator) -> MarginalSampler:
    """Return the sampler of the marginal prior, or say why the evidence needs one."""
    try:
        return evaluator.draw_marginal
    except CannotDrawError as error:
        raise ValueError(
            f"The prior is normalised with draws from the marginal prior, but {error}. Write it "
            "with distributions that can be drawn from (a CustomDist needs `random` or `dist`)."
        ) from error


def log_marginal_constant(model: pm.Model, rng: np.random.Generator) -> Estimate:
    """Estimate the log of the ratio of PyMC's marginal prior density to that of its own draws.

    It is zero for standard distributions, and known for a model file's. For others, such as the LKJ
    of PyMC 5, whose constant is inverted, it is found by bridge sampling, which also tests that the
    ratio is a constant.
    """
    doubtful = [rv for rv in model.free_RVs if not has_constant(rv, model)]
    if not doubtful:
        return Estimate(log_known_mass(model), 0)
    evaluator = Evaluator(submodel(model, doubtful))
    points = sampler_of(evaluator)(_DRAWS, rng)
    logs = evaluator.composite(points)
    admitted, discrete = np.isfinite(logs), evaluator.layout.discrete
    sample = points[None, admitted], logs[None, admitted], evaluator.composite, discrete, rng
    try:
        overlap, problem = Overlap.of(*sample), mismatch(*sample)
    except CannotFitError:
        problem = "too few of them have a positive density, or they do not vary"
    if problem:
        raise ValueError(
            f"PyMC's random draws of {[rv.name for rv in doubtful]} do not follow its log density "
            f"of them ({problem}), so the prior cannot be normalised. Make `logp`, `random` and "
            "the transform agree, or write the prior with standard distributions."
        )
    # A parent of a doubtful variable has been integrated along with it.
    others = log_known_mass(model) - log_known_mass(evaluator.model)
    found = overlap.bridge() - log_mean(np.where(admitted, 0.0, -np.inf)[None])
    return Estimate(found.value + others, found.nse)


def priors_on_data(model: pm.Model) -> list[str]:
    """Name the system priors that read an observed variable or its data, or are marked so.

    A number that the user has copied from the data leaves no trace in the graph.
    """
    return [x.name for x in model_terms(model).system if reads_data(x.log_density, model)]


def reads_data(graph: Variable, model: pm.Model) -> bool:
    """Tell whether a graph reads the data of a model that has any."""
    data = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    shared = [x for x in ancestors(data) if isinstance(x, SharedVariable)]
    observed = {*model.observed_RVs, *data, *shared}
    return bool(model_terms(model).likelihood) and any(
        x in observed or isinstance(getattr(x.owner, "op", None), ReadsData)
        for x in ancestors([graph], model.basic_RVs)
    )


def flag_priors_on_data(model: pm.Model, restriction: Variable | None = None) -> None:
    """Warn that a prior, or one to be added, which has seen the data gives no evidence."""
    added = restriction is not None and reads_data(restriction, model)
    if names := priors_on_data(model) + ["restriction"] * added:
        warn(
            f"The system priors {names} depend on the observed data. The normalizer then depends "
            "on them too, and the evidence uses them twice: it is not a density of the data, and "
            "Bayes factors tend to favour such a prior. State it on a presample instead; if it "
            "reads only a presample, the evidence is right.",
            ModelWarning,
        )
