"""A copy of a model in which each conjugate block is a map of standard normals.

In the copy for the posterior, the block's data are gone and its marginal prior is its exact
posterior. Samplers then have only the system priors, and any other data, left to bring in.
"""

from dataclasses import dataclass

import pymc as pm
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_sysprior._compat.models import ModelCopy
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior.marks import Conjugate, Mark, Relabel, StandardNormal
from pymc_sysprior.priors.operands import fixed_value


def _marked(model: pm.Model, kind: type[Mark]) -> dict[Variable, Apply]:
    """Return the free variables that carry a mark, each with its node."""
    nodes = toposort(list(model.named_vars.values()))
    found = {node.inputs[0]: node for node in nodes if isinstance(node.op, kind)}
    return {rv: found[rv] for rv in model.free_RVs if rv in found}


def standard_normals(model: pm.Model) -> dict[str, Relabel | None]:
    """Return the variables that are marked as standard normals, and have kept that prior."""
    nodes = _marked(model, StandardNormal).items()
    return {rv.name: node.op.relabel for rv, node in nodes if isinstance(rv.owner.op, pm.Normal)}


def _blocks(model: pm.Model, posterior: bool) -> dict[Variable, tuple[Apply, Variable | None]]:
    """Return the blocks by their first variables, each with the data that it is conditioned on.

    One that has lost a variable to ``pm.do`` or ``pm.observe``, or its prior, is no block.
    """
    observed, found = {rv.name: rv for rv in model.observed_RVs if posterior}, {}
    for rv, node in _marked(model, Conjugate).items():
        family = node.op.family
        own = [model.named_vars[name] for name in family.names if name in model.named_vars]
        intact = rv.name == family.names[0] and all(
            x in model.free_RVs and family.describes(x) for x in own
        )
        data = observed.get(family.observed)
        if intact and (family.proper if data is None else len(own) == len(family.names)):
            found[rv] = node, data
    return found


def has_standard_form(model: pm.Model, *, posterior: bool = True) -> bool:
    """Tell whether the copy would have any standard normals."""
    return bool(_blocks(model, posterior) or standard_normals(model))


def has_exact_posterior(model: pm.Model) -> bool:
    """Tell whether some of the model's data belong to a conjugate block."""
    return any(data is not None for _, data in _blocks(model, True).values())


def refuse_improper_blocks(model: pm.Model) -> None:
    """Refuse to draw the prior of a block that has a posterior only."""
    for node in _marked(model, Conjugate).values():
        if not node.op.family.proper:
            raise ValueError(
                f"The prior of {list(node.op.family.names)} is improper, so it has no draws. "
                "Give them a proper one, such as `prior='minnesota'` in `bvar`."
            )


@dataclass(frozen=True)
class StandardForm:
    """The copy, in which the blocks' variables are Deterministics.

    The blocks' log evidence is ``log_evidence`` plus, where it depends on hyperparameters,
    Potentials of the copy.
    """

    model: pm.Model
    log_evidence: float


def standard_form(model: pm.Model, *, posterior: bool) -> StandardForm:
    """Return the copy for the posterior or for the prior."""
    blocks = _blocks(model, posterior)
    if not blocks:
        return StandardForm(model, 0.0)
    copy, log_evidence = ModelCopy(model), 0.0
    values: dict[str, Variable] = {}
    used = {data for _, data in blocks.values()}
    for variable in model.named_vars.values():
        if variable in blocks:
            node, data = blocks[variable]
            numbers = None if data is None else evaluate([model.rvs_to_values[data]])[0]
            with copy.model:
                hyperparameters = [copy.clone(x) for x in node.inputs[1:]]
                own, evidence = node.op.family.standardize(hyperparameters, numbers)
                if (fixed := fixed_value(evidence)) is None:
                    pm.Potential(f"{node.op.family.observed}_log_evidence", evidence)
                else:
                    log_evidence += float(fixed)
            values |= own
        if variable.name in values:
            copy.add_deterministic(variable, values[variable.name])
        elif variable in used:
            copy.replace_by_data(variable)
        else:
            copy.keep(variable)
    return StandardForm(copy.finish(), log_evidence)
