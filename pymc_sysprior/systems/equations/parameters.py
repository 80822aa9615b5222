"""Looking up the names that stand for numbers, and gathering their values into one vector."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.graphs import tensor_of
from pymc_sysprior.exceptions import InputWarning, ModelWarning, warn
from pymc_sysprior.labels import unpack
from pymc_sysprior.labels.dates import are_dates
from pymc_sysprior.languages.description import Value, needed
from pymc_sysprior.languages.source import Token, declared_twice, nearest_name
from pymc_sysprior.systems.inputs import as_tensor, with_core_shape


class Parameters:
    """The values given by name, then a model's, then a file's, and which of them are used."""

    def __init__(self, given: Any, model: pm.Model | None) -> None:
        if not (given is None or hasattr(given, "keys")):
            raise TypeError(
                f"`parameters` must map names to values, got {type(given).__name__}. The variables "
                "of a PyMC model are found without it, in the context or through `model=`."
            )
        # A Series iterates over its values.
        self.given = {} if given is None else {name: given[name] for name in given.keys()}  # noqa: SIM118
        if others := [name for name in self.given if not isinstance(name, str)]:
            raise TypeError(f"The keys of `parameters` must be names, got {others[0]!r}.")
        self.model = pm.Model.get_context(error_if_none=False) if model is None else model
        self.defaults: dict[str, Value] = {}
        self._numbers: dict[Hashable, float] = {}
        # Each value that is used, with the number of its axes that are indexed.
        self.used: dict[str, tuple[TensorVariable, int]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.given or self._in_model(name)

    def _in_model(self, name: str) -> bool:
        model = self.model
        return model is not None and name in model and model[name] not in model.observed_RVs

    def check_definition(self, name: Token) -> None:
        """Refuse a definition of a name that has a value or a prior, and warn if it hides more."""
        model, in_model = self.model, self._in_model(name.text)
        if name.text in self.given or (model and in_model and model[name.text] in model.free_RVs):
            raise declared_twice(name, "parameter")
        if in_model:
            warn(
                f"The definition of `{name.text}` in line {name.line} hides the model's variable "
                "of that name. Rename or remove one of them.",
                ModelWarning,
            )

    @property
    def names(self) -> list[str]:
        """All that could be looked up."""
        in_model = [] if self.model is None else [x.split("::")[-1] for x in self.model.named_vars]
        return [*self.given, *(name for name in in_model if name in self)]

    def key(self, name: str, index: tuple[int, ...]) -> Hashable:
        """Note that an element is used, and return what `gather` knows it by.

        An index that does not fit raises an IndexError.
        """
        if name not in self.used and name not in self:
            self._numbers[name, 0] = needed(self.defaults[name], name)
            return name, 0
        if name not in self.used:
            value = self.given[name] if name in self.given else self.model[name]  # type: ignore[index]
            if index and isinstance(value, pd.Series) and _is_numbered_otherwise(value):
                raise IndexError(
                    f"An index counts from 0, but `{name}` is labelled {list(value.index[:3])}. "
                    "Pass its values as an array."
                )
            self.add(name, value, len(index))
        tensor, ndim = self.used[name]
        if ndim != len(index):
            raise IndexError(f"`{name}` has {len(index)} indices here, but {ndim} further up.")
        shape = tensor.type.shape[tensor.ndim - ndim :]
        if not all(-length <= i < length for i, length in zip(index, shape, strict=True)):
            raise IndexError(f"`{name}` has shape {shape}, and indices count from 0.")
        return name, int(np.ravel_multi_index(index, shape, mode="wrap")) if index else 0

    def add(self, name: str, value: Any, ndim: int = 0) -> Hashable:
        """Use a value whose last ``ndim`` axes are indexed, and return its first key."""
        tensor = as_tensor(value, name)
        if tensor.ndim < ndim:
            raise IndexError(f"`{name}` has {tensor.ndim} axes, so it cannot take {ndim} indices.")
        _warn_of_dates(name, value, tensor.ndim - ndim)
        self.used[name] = with_core_shape(tensor, name, ("index",) * ndim), ndim
        return name, 0

    def warn_of_slips(self) -> None:
        """Warn of entries that hide a variable of the model, or were meant to replace one."""
        hiding = [x for x in self.given if x in self.used and self._in_model(x)]
        if hiding and (model := self.model):
            # An entry may be the model's variable, or be computed from it.
            read = set(ancestors([x for x, _ in self.used.values()]))
            if hidden := [x for x in hiding if tensor_of(model[x]) not in read]:
                warn(
                    f"`parameters` hides the model's {', '.join(f'`{x}`' for x in hidden)}. The "
                    "equations do not read what is hidden, so through them the data leave its "
                    "prior as it is. Remove the entry from `parameters`, or rename the variable.",
                    ModelWarning,
                )
        from_model = [x for x in self.used if x not in self.given and x in self]
        for name in self.given:
            if name not in self.used and (meant := nearest_name(name, from_model, 0.8)):
                warn(
                    f"No equation uses `{name}` of `parameters`, while `{meant}` is taken from "
                    "the model. Correct the spelling, or remove the entry.",
                    InputWarning,
                )

    def gather(self) -> tuple[TensorVariable, dict[Hashable, int], dict[Hashable, float]]:
        """Return the values along a last axis, each key's position there, and the plain numbers."""
        scalars = {name: x for name, (x, _) in self.used.items() if x.ndim == 0}
        numbers = {name: float(x.data) for name, x in scalars.items() if isinstance(x, Constant)}
        keys = [(name, 0) for name in scalars if name not in numbers]
        parts = [pt.stack([scalars[name] for name, _ in keys])] if keys else []
        for name, (tensor, ndim) in self.used.items():
            if name not in scalars:
                size = math.prod(tensor.type.shape[tensor.ndim - ndim :])
                keys += [(name, i) for i in range(size)]
                parts.append(_flatten(tensor, ndim, size))
        if batched := [pt.zeros_like(x[..., :1]) for x in parts if x.ndim > 1]:
            batch = sum(batched[1:], batched[0])
            parts = [x + batch for x in parts]
        values = pt.concatenate(parts, axis=-1) if parts else pt.constant(np.zeros(1))
        positions: dict[Hashable, int] = {key: i for i, key in enumerate(keys)}
        fixed = self._numbers | {(name, 0): number for name, number in numbers.items()}
        return with_core_shape(values, "parameters", ("parameter",)), positions, fixed


def _warn_of_dates(name: str, value: Any, batch_ndim: int) -> None:
    """Warn of a series over time, whose axis would be taken for a batch."""
    labelled = unpack(value, name) if batch_ndim else None
    for labels in labelled.labels[:batch_ndim] if labelled else ():
        # Whole numbers are dates only if they could be years.
        if labels and are_dates(str(x) if isinstance(x, int) else x for x in labels):
            warn(
                f"`{name}` is labelled by dates, but a parameter cannot vary over time. Its values "
                "are taken as a batch of separate systems; pass `.to_numpy()` if that is meant. "
                "For a path, make it a variable and give it data or `conditions`. For shocks "
                "whose size changes, use `shock_scale`.",
                InputWarning,
            )


def _is_numbered_otherwise(series: pd.Series) -> bool:
    return series.index.dtype.kind in "iu" and list(series.index) != list(range(len(series)))


def _flatten(tensor: TensorVariable, ndim: int, size: int) -> TensorVariable:
    """Turn the last ``ndim`` axes, which may be none, into one."""
    if ndim < 2:
        return tensor if ndim else tensor[..., None]
    batch = [tensor.shape[axis] for axis in range(tensor.ndim - ndim)]
    return pt.specify_shape(tensor.reshape((*batch, size)), (*tensor.type.shape[:-ndim], size))
