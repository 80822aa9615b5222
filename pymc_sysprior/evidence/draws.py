"""One group of a result, read as draws of a model and checked against it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.results import SAMPLE_DIMS, result_groups
from pymc_sysprior.evaluation import Evaluator, LogDensity
from pymc_sysprior.evidence import provenance
from pymc_sysprior.priors.terms import Terms, model_terms

_SOURCES = {
    "posterior": "`sample` and `sample_smc` return it.",
    "prior": "`sample_smc` returns it; after `sample`, add the draws of `sample_prior_predictive`.",
}


@dataclass(frozen=True)
class Draws:
    """Draws of a model's free variables.

    Attributes
    ----------
    space : Evaluator
    terms : Terms
    dataset : xarray.Dataset
        The group as it is stored, with ``chain`` and ``draw`` first.
    values : dict
        For each free variable, an array shaped ``(chain, draw, ...)``.
    points : ndarray
        The same draws as points of ``space``, shaped ``(chain, draw, size)``.
    kernel : LogDensity
        What the points should follow: the posterior, or for other groups the composite prior.
    """

    space: Evaluator
    terms: Terms
    dataset: xr.Dataset
    values: dict[str, np.ndarray]
    points: np.ndarray
    kernel: LogDensity

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of chains and of draws."""
        return self.points.shape[:2]

    @property
    def rows(self) -> np.ndarray:
        """The points, one chain after the other."""
        return self.points.reshape(-1, self.points.shape[-1])

    def evaluate(self, graphs: Sequence[Variable]) -> list[np.ndarray]:
        """Evaluate graphs of the model's variables; each result is ``(chain, draw, ...)``."""
        return self.space.evaluate(graphs, self.points)

    def log_terms(self, terms: Sequence[Variable]) -> list[np.ndarray]:
        """Evaluate the log densities of random variables and Potentials, with no Jacobian."""
        return self.space.log_terms(terms, self.points)

    def label(self, array: np.ndarray, name: str) -> xr.DataArray:
        """Give one number for each draw the coordinates of the draws."""
        return label_draws(self.dataset, array, name)


def label_draws(dataset: xr.Dataset, array: np.ndarray, name: str) -> xr.DataArray:
    """Give a ``(chain, draw)`` array the coordinates of a group."""
    return xr.DataArray(array, {dim: dataset[dim] for dim in SAMPLE_DIMS}, SAMPLE_DIMS, name)


def read_group(idata: Any, group: str) -> xr.Dataset:
    """Return a group of draws, with ``chain`` and ``draw`` first."""
    groups = result_groups(idata)
    if group not in groups:
        raise ValueError(
            f"The result has no group {group!r}; it has {list(groups)}. {_SOURCES.get(group, '')}"
        )
    dataset = groups[group]
    if not all(dataset.sizes.get(dim) for dim in SAMPLE_DIMS):
        raise ValueError(
            f"The group {group!r} needs draws along 'chain' and 'draw', but its dimensions are "
            f"{dict(dataset.sizes)}. Select chains with a list, as in `sel(chain=[0])`."
        )
    return dataset.transpose(*SAMPLE_DIMS, ...)


def read_draws(
    idata: Any, model: pm.Model, group: str = "posterior", *, space: Evaluator | None = None
) -> Draws:
    """Read a group as draws of a model, and refuse it if the result shows that it is not.

    Pass ``space`` to share one between groups. Neither the result nor the model is changed.
    """
    dataset = read_group(idata, group)
    space = space or Evaluator(model)
    values = read_values(dataset, space, group)
    points = space.points(values)
    for name, columns in zip(space.layout.names, space.layout.slices, strict=True):
        if outside := np.isnan(points[..., columns]).any(axis=-1).sum():
            raise provenance.foreign(group, f"{outside} draws of {name!r} are outside its support")
    terms = model_terms(model)
    kernel = space.posterior if group == "posterior" else space.composite
    draws = Draws(space, terms, dataset, values, points, kernel)
    provenance.check(draws, result_groups(idata), group)
    return draws


def read_values(dataset: xr.Dataset, space: Evaluator, group: str) -> dict[str, np.ndarray]:
    """Return the draws of each free variable, after checking their shapes and that none is NaN."""
    model = space.model
    if missing := [rv.name for rv in model.free_RVs if rv.name not in dataset]:
        raise ValueError(
            f"The group {group!r} lacks the model's free variables {missing}; it has "
            f"{list(dataset.data_vars)}. The draws belong to another model, or `var_names` left "
            "those out."
        )
    values = {}
    for rv, example in zip(model.free_RVs, space.values(space.examples).values(), strict=True):
        stored = provenance.in_model_order(dataset[rv.name], model)
        array, shape = stored.to_numpy(), example.shape[1:]
        if stored.dims[:2] != SAMPLE_DIMS or array.shape[2:] != shape:
            raise ValueError(
                f"The model's {rv.name!r} has shape {shape}, but its draws in {group!r} have "
                f"{dict(stored.sizes)}. They belong to another model, or elements were dropped."
            )
        if not np.isfinite(array).all():
            chain, draw = np.argwhere(~np.isfinite(array))[0, :2]
            raise ValueError(
                f"{rv.name!r} is NaN or infinite in {group!r}, at chain {chain}, draw {draw}. "
                "Sample again, or select the chains and draws that are complete."
            )
        if example.dtype.kind != "f" and np.any(array != np.round(array.astype(float))):
            raise provenance.foreign(group, f"the discrete {rv.name!r} has fractional draws")
        values[rv.name] = array
    return values
