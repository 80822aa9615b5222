"""What a result records beside its draws, and whether a model agrees with it."""

import hashlib
import pickle
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors, toposort

from pymc_sysprior._compat.models import is_random
from pymc_sysprior._compat.results import SAMPLE_DIMS, data_groups
from pymc_sysprior.draws.estimates import Estimate
from pymc_sysprior.draws.group import Draws, ForeignDrawsError
from pymc_sysprior.priors.terms import model_terms

# A Deterministic of another model differs at nearly every draw, so a few of them tell.
_COMPARED_DRAWS = 64
# An ill-conditioned statistic may differ at the other draws, between back ends.
_AGREEING_SHARE = 0.8
# Results may be stored in single precision.
_TOLERANCE = 1e-5
# Statistics of step methods beside NUTS. They move the point after NUTS has recorded `lp`.
_OTHER_STEPS = {"accept", "nstep_in", "p_jump"}
# SMC particles that stay this correlated with their ancestors have hardly been moved.
_UNMOVED = 0.5


def in_model_order(dataset: xr.Dataset, model: pm.Model | None, group: str) -> xr.Dataset:
    """Undo a transposition or a sorting of the dimensions that the model labels."""
    if model is None:
        return dataset
    for dim in set(model.coords) & set(dataset.indexes):
        labels, index = list(model.coords[dim] or ()), dataset.indexes[dim]
        if not index.is_unique or len(labels) != len(index) or labels == list(index):
            continue
        if set(labels) == set(index):
            dataset = dataset.isel({dim: index.get_indexer(labels)})
        elif list(index) != list(range(len(index))) and any(
            own != stored and stored in labels for own, stored in zip(labels, index, strict=True)
        ):
            sign = f"their {dim!r} is {list(index)[:8]}, and the model's is {labels[:8]}"
            raise ForeignDrawsError.shown_by(group, sign)
    ordered = {}
    for name, stored in dataset.items():
        dims = tuple(model.named_vars_to_dims.get(name, ()))
        own = tuple(dim for dim in stored.dims if dim not in SAMPLE_DIMS)
        if own != dims and len(own) == len(dims) and set(own) == set(dims):
            ordered[name] = stored.transpose(..., *dims)
    return dataset.assign(ordered)


def _at_draws(statistics: xr.Dataset, name: str, draws: xr.Dataset) -> np.ndarray | None:
    """Return one of the sampler's statistics, if it has a value for each of the draws."""
    if name not in statistics or set(statistics[name].dims) != set(SAMPLE_DIMS):
        return None
    stored = statistics[name].transpose(*SAMPLE_DIMS)
    for dim in SAMPLE_DIMS:
        index, wanted = stored.get_index(dim), draws.get_index(dim)
        if not index.equals(wanted):
            if not (index.is_unique and wanted.isin(index).all()):
                return None
            stored = stored.isel({dim: index.get_indexer(wanted)})
    return stored.to_numpy()


def log_weights(statistics: xr.Dataset, draws: xr.Dataset) -> np.ndarray | None:
    """Return the ``log_weights`` among a sampler's statistics, if there are any."""
    if "log_weights" not in statistics:
        return None
    logs = _at_draws(statistics, "log_weights", draws)
    if logs is None or not np.isfinite(logs.max()):
        raise ValueError(
            "The sampler's statistics hold `log_weights`, which must be finite or −inf for every "
            "chain and draw. Select the same draws in every group, or drop the weights."
        )
    return logs - logs.max()


def fingerprint(draws: Draws, statistics: xr.Dataset) -> bytes:
    """Return a digest of all that a comparison of draws with their model depends on."""
    model: pm.Model = draws.model
    variables = [*model.named_vars.values(), *model.rvs_to_values.values()]
    data = [x for x in ancestors(variables) if isinstance(x, SharedVariable) and hasattr(x, "ndim")]
    parts = (
        [x.auto_name for x in variables],
        [x.get_value(borrow=True) for x in data],
        {name: x.to_numpy() for name, x in draws.dataset.variables.items() if x.dtype != object},
        {name: _at_draws(statistics, str(name), draws.dataset) for name in statistics},
        draws.group,
    )
    return hashlib.sha256(pickle.dumps(parts)).digest()


def _close(stored: np.ndarray, own: np.ndarray) -> np.ndarray:
    stored, own = stored.astype(float), own.astype(float)
    finite = np.abs(own[np.isfinite(own)])
    floor = _TOLERANCE * np.median(finite) + 1e-12 if finite.size else 0.0
    return np.isclose(stored, own, rtol=_TOLERANCE, atol=floor, equal_nan=True)


def check_data(model: pm.Model, groups: Mapping[str, xr.Dataset]) -> None:
    """Refuse a posterior that was fitted to other data."""
    own_groups = data_groups(model)
    for name in ("observed_data", "constant_data"):
        stored = in_model_order(groups.get(name, xr.Dataset()), model, "posterior")
        own = own_groups.get(name, xr.Dataset())
        if name == "observed_data" and stored and not set(stored) & set(own):
            sign = f"they were fitted to {list(stored)}, and the model observes {list(own)}"
            raise ForeignDrawsError.shown_by("posterior", sign)
        for key in sorted(set(stored) & set(own), key=str):
            # ArviZ 0 stores a scalar as a vector.
            old, new = np.atleast_1d(stored[key], own[key])
            numeric = old.dtype.kind in "biuf" and new.dtype.kind in "biuf"
            if old.shape != new.shape or (numeric and not _close(old, new).all()):
                sign = f"{key!r} in {name!r} differs from the model's data"
                raise ForeignDrawsError.shown_by("posterior", sign)


def check_support(draws: Draws) -> None:
    """Refuse draws at which the model's density is zero."""
    if impossible := np.sum((draws.log_density == -np.inf) & (draws.log_weights > -np.inf)):
        sign = f"the model's density is zero at {impossible} of {draws.log_density.size} of them"
        if draws.evaluator.terms.system and draws.group != "posterior":
            sign += " (`pm.sample_prior_predictive` ignores system priors; use sysprior's)"
        raise ForeignDrawsError.shown_by(draws.group, sign)


def check_deterministics(draws: Draws) -> None:
    """Refuse recorded Deterministics that the model does not reproduce, unless they are random."""
    model, (chains, length) = draws.evaluator.model, draws.shape
    named = set(model.basic_RVs)
    recorded = [
        x
        for x in model.deterministics
        if x.name in draws.dataset
        and not any(is_random(y) and y not in named for y in ancestors([x], named))
    ]
    rows = np.unique(np.linspace(0, chains * length - 1, _COMPARED_DRAWS).astype(int))
    at = np.unravel_index(rows, draws.shape)
    for name, expected in draws.evaluator.values(draws.points[at], recorded).items():
        stored = draws.dataset[name].to_numpy()
        if stored.shape == draws.shape + expected.shape[1:]:
            close = _close(stored[at], expected).reshape(len(rows), -1).all(axis=1)
            if close.mean() >= _AGREEING_SHARE:
                continue
        sign = f"the recorded {name!r} is not what the model computes from them"
        raise ForeignDrawsError.shown_by(draws.group, sign)


def check_lp(draws: Draws, statistics: xr.Dataset) -> bool:
    """Refuse a recorded log density that is not the model's; return whether it vouches for it."""
    name = "lp" if "lp" in statistics else "logp"
    stored, own = _at_draws(statistics, name, draws.dataset), draws.log_density
    mixed = any(draws.evaluator.layout.integer) or _OTHER_STEPS & set(statistics)
    if draws.group != "posterior" or stored is None or mixed:
        return False
    # A constant leaves the posterior as it is, and NumPyro records the potential energy.
    gaps = [np.subtract(*np.quantile(own + sign * stored, [0.95, 0.05])) for sign in (-1, 1)]
    if min(gaps) > 1e-3 + _TOLERANCE / 10 * np.abs(own).mean():
        raise ForeignDrawsError.shown_by(
            "posterior",
            f"the sampler's {name!r} is not the model's log density (if only a transform has "
            f"changed, drop {name!r} from 'sample_stats')",
        )
    return True


def sampler_trouble(draws: Draws, groups: Mapping[str, xr.Dataset]) -> str | None:
    """Say why draws may miss their target even though their chains agree."""
    kept = [groups[x] for x in ("sample_stats", "sample_stats_prior") if x in groups]
    if any(np.any(x.get("diverging", False)) for x in kept):
        return "the sampler diverged"
    if any(np.any(x.get("max_correlation", 0) > _UNMOVED) for x in kept):
        return "SMC could hardly move its particles"
    lone = draws.shape[0] == 1 and not kept
    if draws.group == "posterior" and (lone or {"fit", "pathfinder"} & set(groups)):
        return "they seem to come from an approximation"
    return None


def _prior_digest(model: pm.Model) -> str:
    """Return a digest of the graphs and numbers that define the composite prior.

    A Python function counts by its address, so it is recognised only within one process.
    """
    terms = model_terms(model)
    numbers: dict[Any, int] = {}
    pending = [*terms.marginal, *(x for prior in terms.system for x in prior.potentials)]
    parts: list[Any] = [type(model.rvs_to_transforms[x]) for x in model.free_RVs]
    while pending:
        nodes, pending = toposort(pending), []
        for node in nodes:
            for x in (*node.inputs, *node.outputs):
                numbers.setdefault(x, len(numbers))
                value = x.get_value() if isinstance(x, SharedVariable) else getattr(x, "data", None)
                if isinstance(value, np.ndarray | np.generic):
                    parts += [value.shape, value.dtype, value.tobytes()]
            op, inner = node.op, getattr(node.op, "inner_outputs", [])
            settings = (
                [getattr(op, key) for key in op.__props__] if hasattr(op, "__props__") else op
            )
            parts += [type(op), settings, [numbers[x] for x in node.inputs]]
            pending += [x for x in inner if x not in numbers]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def normalizer_record(model: pm.Model, normalizer: Estimate) -> dict[str, Any]:
    """Return the attributes by which draws of a composite prior carry its log Z."""
    values = {"log_normalizer": normalizer.value, "log_normalizer_nse": normalizer.nse}
    return values | {"prior_digest": _prior_digest(model)}


def is_stale(prior: xr.Dataset, model: pm.Model) -> bool:
    """Tell whether prior draws say that they were made for priors other than the model's."""
    return "prior_digest" in prior.attrs and prior.attrs["prior_digest"] != _prior_digest(model)


def recorded_normalizer(prior: xr.Dataset | None, model: pm.Model) -> Estimate | None:
    """Return the log Z that prior draws carry, if they were made for the model as it is now."""
    if prior is None or "prior_digest" not in prior.attrs or is_stale(prior, model):
        return None
    return Estimate(prior.attrs["log_normalizer"], prior.attrs["log_normalizer_nse"])
