"""Finding system priors that read the data."""

import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_sysprior.exceptions import ModelWarning, warn
from pymc_sysprior.marks import ReadsData
from pymc_sysprior.priors.terms import model_terms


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
