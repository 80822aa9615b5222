"""Evaluating a model's graphs at chosen parameters, without compiling."""

import numpy as np
import pytensor
from pytensor.compile.mode import Mode

from pymc_sysprior._compat.graphs import inline, substitute


def at(model, graphs, **values):
    """Evaluate graphs at the given values, with all other parameters at the initial point."""
    mode = Mode("py", None)
    point = model.initial_point(random_seed=0)
    constrain = pytensor.function(
        model.value_vars, model.replace_rvs_by_values(model.free_RVs), mode
    )
    start = constrain(*(point[x.name] for x in model.value_vars))
    chosen = dict(zip(model.free_RVs, start, strict=True))
    chosen.update({model[name]: np.array(value, float) for name, value in values.items()})
    inputs = {rv: rv.type() for rv in chosen}
    outputs = inline(substitute(graphs, inputs))
    function = pytensor.function(list(inputs.values()), outputs, mode, on_unused_input="ignore")
    return function(*chosen.values())
