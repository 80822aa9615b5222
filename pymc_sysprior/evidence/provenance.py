"""Signs in a result that its draws belong to another model with the same variable names."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sysprior._compat.results import SAMPLE_DIMS, data_groups

if TYPE_CHECKING:
    from pymc_sysprior.evidence.draws import Draws

_COMPARED_DRAWS = 64
# Statistics of step methods beside NUTS. They move the point after NUTS has recorded `lp`.
_OTHER_STEPS = {"accept", "nstep_in", "p_jump"}


def foreign(group: str, sign: str) -> ValueError:
    """Return the error for draws of another model."""
    return ValueError(
        f"The draws in {group!r} seem to belong to another model: {sign}. Pass the model that "
        "they were sampled from, with the data that it had then."
    )


def in_model_order(stored: xr.DataArray, model: pm.Model) -> xr.DataArray:
    """Undo a transposition or a sorting of a variable's labelled dimensions."""
    dims = tuple(model.named_vars_to_dims.get(stored.name, ()))
    own = [dim for dim in stored.dims if dim not in SAMPLE_DIMS]
    if len(dims) != len(own) or set(dims) != set(own):
        return stored
    stored = stored.transpose(..., *dims)
    for dim in set(dims) & set(stored.indexes):
        labels, index = list(model.coords.get(dim) or ()), stored.indexes[dim]
        if index.is_unique and len(labels) == len(index) and set(labels) == set(index):
            stored = stored.isel({dim: index.get_indexer(labels)})
    return stored


def check(draws: "Draws", groups: Mapping[str, xr.Dataset], group: str) -> None:
    """Compare the data, the support, the Deterministics and ``lp`` with the model's."""
    posterior = group == "posterior"
    if posterior:
        _check_data(draws.space.model, groups)
    log_kernel = draws.kernel(draws.points)
    if impossible := np.sum(~np.isfinite(log_kernel)):
        sign = f"the model's density is zero at {impossible} of {log_kernel.size} of them"
        if draws.terms.system and not posterior:
            sign += " (`pm.sample_prior_predictive` ignores system priors; use sysprior's)"
        raise foreign(group, sign)
    _check_deterministics(draws, group)
    if posterior and "sample_stats" in groups:
        _check_lp(draws, groups["sample_stats"], log_kernel)


def agree(stored: np.ndarray, own: np.ndarray) -> bool:
    """Tell whether two arrays are equal, but for storage in single precision."""
    if stored.shape != own.shape:
        return False
    if own.dtype.kind not in "biuf" or stored.dtype.kind not in "biuf":
        return True
    return bool(_close(stored, own).all())


def _close(stored: np.ndarray, own: np.ndarray) -> np.ndarray:
    stored, own = stored.astype(float), own.astype(float)
    finite = np.abs(own[np.isfinite(own)])
    floor = 1e-5 * np.median(finite) + 1e-12 if finite.size else 0.0
    return np.isclose(stored, own, rtol=1e-5, atol=floor, equal_nan=True)


def _check_data(model: pm.Model, groups: Mapping[str, xr.Dataset]) -> None:
    own_groups = data_groups(model)
    for name in ("observed_data", "constant_data"):
        stored, own = groups.get(name, xr.Dataset()), own_groups.get(name, xr.Dataset())
        if name == "observed_data" and stored and not set(stored) & set(own):
            sign = f"they were fitted to {list(stored)}, and the model observes {list(own)}"
            raise foreign("posterior", sign)
        for key in sorted(set(stored) & set(own), key=str):
            # ArviZ 0 stores a scalar as a vector.
            pair = (np.atleast_1d(in_model_order(x[key], model)) for x in (stored, own))
            if not agree(*pair):
                raise foreign("posterior", f"{key!r} in {name!r} differs from the model's data")


def _check_deterministics(draws: "Draws", group: str) -> None:
    model = draws.space.model
    recorded = [x for x in model.deterministics if x.name in draws.dataset]
    rows = np.unique(np.linspace(0, len(draws.rows) - 1, _COMPARED_DRAWS).astype(int))
    try:
        own = draws.space.values(draws.rows[rows], recorded)
    except NotImplementedError:
        # A Deterministic that is itself random cannot be reproduced.
        return
    for name, expected in own.items():
        stored = in_model_order(draws.dataset[name], model).to_numpy()
        if stored.shape[2:] == expected.shape[1:] and stored.shape[:2] == draws.shape:
            close = _close(stored[np.unravel_index(rows, draws.shape)], expected)
            # An ill-conditioned statistic may differ at a few draws, between back ends.
            if close.reshape(len(rows), -1).all(axis=1).mean() >= 0.8:
                continue
        raise foreign(group, f"the recorded {name!r} is not what the model computes from them")


def _check_lp(draws: "Draws", statistics: xr.Dataset, log_kernel: np.ndarray) -> None:
    name = next((name for name in ("lp", "logp") if name in statistics), None)
    if name is None or any(draws.space.layout.integer) or _OTHER_STEPS & set(statistics):
        return
    stored = statistics[name]
    if set(stored.dims) != set(SAMPLE_DIMS):
        return
    stored = stored.transpose(*SAMPLE_DIMS)
    if not all(stored[dim].equals(draws.dataset[dim]) for dim in SAMPLE_DIMS):
        return
    # A constant leaves the posterior as it is, and NumPyro records the potential energy.
    gaps = [
        np.subtract(*np.quantile(log_kernel + sign * stored.to_numpy(), [0.95, 0.05]))
        for sign in (-1, 1)
    ]
    if min(gaps) > 1e-3 + 1e-6 * np.abs(log_kernel).mean():
        raise foreign(
            "posterior",
            f"the sampler's {name!r} is not the model's log density (if only a transform has "
            f"changed, drop {name!r} from 'sample_stats')",
        )
