"""Adding several variables to a model: all of them, or after an error none."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.models import restored_on_error
from pymc_sysprior.marks import LogWeight
from pymc_sysprior.priors.marks import FiniteGradient, guard_gradients
from pymc_sysprior.priors.operands import check_name
from pymc_sysprior.priors.terms import mark_as_prior
from pymc_sysprior.statistics.guards import finite

WEIGHT_SUFFIXES = ("_log_weight", "_weight", "_weight_is_prior")


@contextlib.contextmanager
def adding(name: Any, suffixes: Sequence[str], model: pm.Model, caller: str) -> Iterator[None]:
    """Check that the name with each suffix is free, and open the model's context."""
    check_name(name, suffixes, model, caller)
    with restored_on_error(model), model:
        yield


def dimension(meaning: str, entries: Sequence[Any], name: str, model: pm.Model) -> str:
    """Return a dimension with these labels: ``meaning``, or if that is taken one of its own."""
    root = model.root
    for dim in (meaning, f"{model.name_for(name)}_{meaning}"):
        if dim not in root.dim_lengths and dim not in (*root.named_vars, model.name_for(name)):
            model.add_coord(dim, list(entries))
            return dim
        if tuple(root.coords.get(dim) or ()) == tuple(entries):
            return dim
    raise ValueError(f"The name {dim!r} already exists in the model. Rename {name!r}.")


def add_weight(name: str, log_weight: Variable, model: pm.Model) -> None:
    """Add ``<name>_log_weight`` as a Deterministic, and the system prior ``<name>_weight``."""
    [log_weight] = guard_gradients([log_weight], model.root.named_vars.values())
    recorded = FiniteGradient()(pm.Deterministic(f"{name}_log_weight", log_weight, model=model))
    total = pt.switch(finite(recorded), recorded, -np.inf)
    pm.Potential(f"{name}_weight", LogWeight()(total), model=model)
    mark_as_prior(f"{name}_weight", model=model)
