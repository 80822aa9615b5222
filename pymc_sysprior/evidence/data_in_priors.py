"""Finding system priors that read the data."""

import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_sysprior.exceptions import ModelWarning, warn
from pymc_sysprior.marks import ReadsData
from pymc_sysprior.priors.terms import model_terms


def priors_on_data(model: pm.Model) -> list[str]:
    """Name the system priors that read an observed variable or its data, or are marked so.

    A number that the user has copied from the data leaves no trace in the graph.
    """
    terms = model_terms(model)
    data = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    shared = [x for x in ancestors(data) if isinstance(x, SharedVariable)]
    observed = {*model.observed_RVs, *data, *shared}
    return [
        prior.name
        for prior in terms.system
        if terms.likelihood
        and any(
            x in observed or isinstance(getattr(x.owner, "op", None), ReadsData)
            for x in ancestors([prior.log_density], model.basic_RVs)
        )
    ]


def flag_priors_on_data(model: pm.Model) -> None:
    """Warn that a prior which has seen the data gives no marginal likelihood."""
    if names := priors_on_data(model):
        warn(
            f"The system priors {names} depend on the observed data. The normalizer then depends "
            "on them too, and the evidence uses them twice: it is not a density of the data, and "
            "Bayes factors tend to favour such a prior. State it on a presample instead; if it "
            "reads only a presample, the evidence is right.",
            ModelWarning,
        )
