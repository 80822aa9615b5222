"""The distribution of a system's data, as a PyMC random variable.

The data are one of its parameters, because the likelihood conditions on some of them: the first
lags, the presample, and the observations that resolve a diffuse start. A draw keeps those, and is
the simulation smoother given just them. The log density reads its value alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.dependence import generic_values
from pymc_sysprior._compat.distributions import SymbolicDistribution, standard_normal
from pymc_sysprior.history.kalman import Counting, Filter, Matrices, Outline, with_core
from pymc_sysprior.statistics.guards import NAN, finite


@dataclass(frozen=True)
class Settings:
    """All that is not a tensor.

    ``vector`` says that the data have no axis of variables, and ``calendar`` holds the
    `labels.calendar_attrs` of their dates.
    """

    outline: Outline
    counting: Counting
    vector: bool
    calendar: Any


class SystemRV(SymbolicDistribution):
    """Its inputs are a random generator, the `Matrices` and the data."""

    default_output = 1
    _print_name = ("System", "\\operatorname{System}")
    settings: Settings

    def filter(self, inputs: Sequence[Variable], value: Variable | None = None) -> Filter:
        """Return the system with its data, or with another value in their place."""
        _, *matrices, data = inputs
        if value is not None:
            value = value[..., None] if self.settings.vector else value
            width = len(self.settings.outline.observed)
            data = pt.specify_shape(value, [None] * (value.ndim - 1) + [width]).astype("float64")
        return Filter(self.settings.outline, Matrices(*matrices), data)

    def log_density(self, value: Variable, inputs: Sequence[Variable]) -> TensorVariable:
        """Return each date's term, which is −inf where the likelihood does not exist."""
        return self.filter(inputs, value).log_densities(self.settings.counting, log_density=True)

    def counted(self, value: Variable, inputs: Sequence[Variable]) -> np.ndarray | None:
        """Return the data with NaN for those that the density conditions on."""
        subject, counting = self.filter(inputs, value), self.settings.counting
        defined = pt.all([finite(x).all() for x in subject.matrices])
        tensors = [defined, subject.data, subject.conditioned(counting)]
        for _, data, given in generic_values(tensors, where=lambda x: bool(x[0])):
            return np.where(given, np.nan, data)
        return None

    def follow(self, rv: Variable, value: Variable) -> None:
        """Condition the draws on the observed value, if ``pm.observe`` has put in another."""
        data = rv.owner.inputs[-1]
        held, own = (
            {x for x in ancestors([y]) if isinstance(x, SharedVariable)} for y in (data, value)
        )
        if value not in ancestors([data]) and not (own and own == held):
            rv.owner.inputs[-1] = data.type.filter_variable(
                self.filter(rv.owner.inputs, value).data
            )

    def centre(self, inputs: Sequence[Variable]) -> TensorVariable:
        """Return a value in the support."""
        return inputs[-1][..., 0] if self.settings.vector else inputs[-1]


def system_rv(subject: Filter, counting: Counting, vector: bool, calendar: Any) -> Any:
    """Return the random variable."""
    outer = [pytensor.shared(np.random.default_rng()), *subject.matrices, subject.data]
    rng, *matrices, data = inner = [x.type() for x in outer]
    outline, whole = subject.outline, Filter(subject.outline, Matrices(*matrices), data)
    given = pt.switch(whole.conditioned(counting), data, NAN)
    given = pt.specify_shape(given, [None] * (given.ndim - 2) + list(data.type.shape[-2:]))
    parts = [x[..., 0, 0] for x in (*matrices, data) if 0 not in x.type.shape[-2:]]
    members = pt.broadcast_arrays(*parts)[0]
    batch = [length or members.shape[axis] for axis, length in enumerate(members.type.shape)]

    def normals(rows: int | None, columns: int) -> TensorVariable:
        nonlocal rng
        rng, draws = standard_normal(rng, (*batch, rows or data.shape[-2], columns))
        return with_core(draws, rows, columns)

    history = whole._replace(data=given).history(normals=normals)
    draw = (history.signal + history.noise)[..., np.array(outline.rows)]
    draw = pt.switch(pt.isnan(given), draw, given)
    op = SystemRV(inner, [rng, draw[..., 0] if vector else draw], ndim_supp=1 if vector else 2)
    op.settings = Settings(outline, counting, vector, calendar)
    return op(*outer)
