"""One group of a result, such as the posterior, as draws of a model."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.draws.expressions import (
    POINT,
    base_name,
    element_labels,
    function_of,
    graph_of,
    parameters_of,
)
from pymc_sysprior.evaluation import Evaluator, LogDensity


class ForeignDrawsError(ValueError):
    """Something shows that draws were not made from the model."""

    @classmethod
    def shown_by(cls, group: str, sign: str) -> "ForeignDrawsError":
        """Return the error for one sign of it."""
        return cls(
            f"The draws in {group!r} seem to belong to another model: {sign}. Pass the model that "
            "they were sampled from, with the data that it had then."
        )


def resample_indices(log_weights: np.ndarray, count: int, offset: float = 0.5) -> np.ndarray:
    """Return positions in the flattened draws, in order, by systematic resampling."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()).ravel())
    positions = (np.arange(count) + offset) * (cumulative[-1] / max(count, 1))
    return np.searchsorted(cumulative, positions, side="right").clip(max=cumulative.argmax())


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws, and the model that they belong to if that is known.

    Attributes
    ----------
    dataset : xarray.Dataset
        With ``chain`` and ``draw`` first, and labels in the model's order.
    model : pm.Model or None
        `evaluator`, `values`, `points` and the densities need it, and all of its free variables.
    group : str
        ``"posterior"``, or the name of a group that should follow the composite prior.
    recorded_log_weights : ndarray or None
    evaluators : list
        Empty until the evaluator is first needed. The groups of one result share it.
    warnings : list of str
        What the reader has warned of.
    """

    dataset: xr.Dataset
    model: pm.Model | None
    group: str
    recorded_log_weights: np.ndarray | None = None
    evaluators: list[Evaluator] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _known: dict[Variable, np.ndarray] = field(default_factory=dict, init=False)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws."""
        return self.dataset.sizes["chain"], self.dataset.sizes["draw"]

    @property
    def is_point(self) -> bool:
        """Whether the draws only repeat a mode or a calibration."""
        return bool(self.dataset.attrs.get(POINT))

    @property
    def log_weights(self) -> np.ndarray:
        """One for each draw; zero unless the sampler recorded ``log_weights``."""
        return (
            np.zeros(self.shape) if self.recorded_log_weights is None else self.recorded_log_weights
        )

    def unweighted(self) -> "Draws":
        """Return draws of equal weight: these, or else as many that are resampled from them."""
        if self.recorded_log_weights is None:
            return self
        rows = resample_indices(self.recorded_log_weights, self.recorded_log_weights.size)

        def resample(x: xr.DataArray) -> xr.DataArray:
            if x.dims[:2] != SAMPLE_DIMS:
                return x
            return x.copy(data=x.to_numpy()[np.unravel_index(rows, self.shape)].reshape(x.shape))

        return replace(
            self, dataset=self.dataset.map(resample, keep_attrs=True), recorded_log_weights=None
        )

    def thin(self, limit: int) -> "Draws":
        """Keep about ``limit`` draws, evenly spaced in every chain."""
        chains, length = self.shape
        if (count := max(1, limit // chains)) >= length:
            return self
        kept = np.arange(count) * length // count
        weights = None if self.recorded_log_weights is None else self.recorded_log_weights[:, kept]
        return replace(self, dataset=self.dataset.isel(draw=kept), recorded_log_weights=weights)

    # Any expression, with or without a model

    def evaluate(self, graphs: Sequence[Variable]) -> list[np.ndarray]:
        """Evaluate graphs of the parameters; each result is shaped ``(chain, draw, ...)``.

        Results are kept, so graphs that share work can be evaluated together ahead of their use.
        """
        if new := [graph for graph in graphs if graph not in self._known]:
            function, arrays = function_of(new, self.dataset, self.model)
            values = (x.reshape(self.shape + x.shape[1:]) for x in function(*arrays))
            self._known.update(zip(new, values, strict=True))
        return [self._known[graph] for graph in graphs]

    def label(self, array: np.ndarray, name: str | None) -> xr.DataArray:
        """Give a ``(chain, draw, ...)`` array the labels of the draws, and those of its name."""
        if name in self.dataset and self.dataset[name].shape == array.shape:
            # Not a copy, which would save the new values in the old ones' type.
            own = self.dataset[name]
            return xr.DataArray(array, own.coords, own.dims, name)
        stated = () if self.model is None else self.model.named_vars_to_dims.get(name, ())
        name, coords = name or "statistic", {dim: self.dataset[dim] for dim in SAMPLE_DIMS}
        for axis, length in enumerate(array.shape[2:]):
            dim = stated[axis] if axis < len(stated) else None
            labels = [] if self.model is None else list(self.model.coords.get(dim) or ())
            entries: Any = labels if len(labels) == length else np.arange(length)
            coords[dim or f"{name}_dim_{axis}"] = entries
        return xr.DataArray(array, coords, list(coords), name)

    def batch_dims(self, graph: Variable, shape: tuple[int, ...]) -> tuple[str, ...]:
        """Return the dimensions that a graph's parameters of this leading shape agree on."""
        names = [x.name for x in parameters_of([graph], self.model) if x.name in self.dataset]
        stored, axes = [self.dataset[name] for name in names], slice(2, 2 + len(shape))
        found = {x.dims[axes] for x in stored if x.shape[axes] == shape}
        dims = tuple(map(str, found.pop())) if len(found) == 1 else ()
        return () if any("_dim_" in dim for dim in dims) else dims

    def values_of(self, quantity: Any) -> xr.DataArray:
        """Return the draws of a name, of an element such as ``phi[0]``, or of a tensor."""
        dataset, graph = self.dataset, graph_of(quantity, self.model)
        if isinstance(quantity, str) and base_name(quantity, dataset) in dataset:
            values = dataset[base_name(quantity, dataset)]
        elif graph is not None:
            values = self.label(self.evaluate([graph])[0], graph.name)
        else:
            raise ValueError(
                f"There is no variable {quantity!r}. The draws hold {list(dataset.data_vars)}. For "
                "a statistic that was not recorded, pass its tensor."
            )
        if not isinstance(quantity, str) or quantity == values.name:
            return values
        labels = element_labels(values)
        compact = [label.replace(" ", "") for label in labels]
        if quantity.replace(" ", "") not in compact:
            raise ValueError(f"There is no element {quantity!r}. Choose among {labels[:20]}.")
        position = compact.index(quantity.replace(" ", ""))
        index = np.unravel_index(position, values.shape[2:])
        return values[(slice(None), slice(None), *index)].rename(labels[position])

    # As points of the model

    @property
    def evaluator(self) -> Evaluator:
        """The model's evaluator."""
        if not self.evaluators:
            self.evaluators.append(Evaluator(self.model))
        return self.evaluators[0]

    @functools.cached_property
    def values(self) -> dict[str, np.ndarray]:
        """The draws of each free variable, once their shapes and types are checked."""
        evaluator, dataset, group = self.evaluator, self.dataset, self.group
        if missing := [name for name in evaluator.layout.names if name not in dataset]:
            raise ForeignDrawsError(
                f"The group {group!r} lacks the model's free variables {missing}; it has "
                f"{list(dataset.data_vars)}. The draws belong to another model, or `var_names` "
                "left those out."
            )
        values = {}
        for name, example in evaluator.values(evaluator.examples).items():
            values[name] = array = dataset[name].to_numpy()
            if dataset[name].dims[:2] != SAMPLE_DIMS or array.shape[2:] != example.shape[1:]:
                raise ForeignDrawsError(
                    f"The model's {name!r} has shape {example.shape[1:]}, but its draws in "
                    f"{group!r} have {dict(dataset[name].sizes)}. They belong to another model, or "
                    "elements were dropped."
                )
            if not np.isfinite(array).all():
                chain, draw = np.argwhere(~np.isfinite(array))[0, :2]
                raise ValueError(
                    f"{name!r} is NaN or infinite in {group!r}, at chain {chain}, draw {draw}. "
                    "Sample again, or select the chains and draws that are complete."
                )
            if example.dtype.kind != "f" and np.any(array != np.round(array.astype(float))):
                sign = f"the discrete {name!r} has fractional draws"
                raise ForeignDrawsError.shown_by(group, sign)
        return values

    @functools.cached_property
    def points(self) -> np.ndarray:
        """The draws as unconstrained points, shaped ``(chain, draw, size)``."""
        points, layout = self.evaluator.points(self.values), self.evaluator.layout
        for name, columns in zip(layout.names, layout.slices, strict=True):
            if outside := np.isnan(points[..., columns]).any(axis=-1).sum():
                sign = f"{outside} draws of {name!r} are outside its support"
                raise ForeignDrawsError.shown_by(self.group, sign)
        return points

    @property
    def target(self) -> LogDensity:
        """The log density that the points should follow."""
        return self.evaluator.posterior if self.group == "posterior" else self.evaluator.composite

    @functools.cached_property
    def log_density(self) -> np.ndarray:
        """The `target` at the draws."""
        return self.target(self.points)
