"""The prior of one model at the draws of another, and whether it reaches beyond that one's."""

import contextlib
from collections.abc import Mapping

import numpy as np
import pymc as pm

from pymc_sysprior._compat.models import current_model, is_partly_observed
from pymc_sysprior.draws import Draws
from pymc_sysprior.evaluation import CannotDrawError, Evaluator

# They find a region that holds a thousandth of the new marginal prior.
_PROBES = 4000
# Probes lie around the draws, at these multiples of their spread.
_DISTANCES = (0.3, 1.0, 3.0, 10.0)
# Rounding can make a density zero at the odd probe.
_FEWEST_OUTSIDE = 3


class Prior:
    """A model's composite prior, not normalised, as a density of its variables."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.log_density = evaluator.marginal_density(jacobian=False) + evaluator.system

    def __call__(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the log density at ``(chain, draw, ...)`` values."""
        return self.log_density(self.evaluator.points(values))

    def log_likelihood(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the model's log likelihood where its prior is positive, and −inf elsewhere."""
        points = self.evaluator.points(values)
        points[self.log_density(points) == -np.inf] = np.nan
        return self.evaluator.likelihood(points)


def _signature(evaluator: Evaluator) -> dict[str, tuple]:
    examples = evaluator.values(evaluator.examples).values()
    return {
        name: (x.shape[1:], "real" if x.dtype.kind == "f" else "integer")
        for name, x in zip(evaluator.layout.names, examples, strict=True)
    }


def new_prior(new_model: pm.Model, caller: str, old: Evaluator | None) -> Prior:
    """Return the prior of a model that has the same parameters as the old one."""
    if not hasattr(new_model, "free_RVs"):
        raise TypeError(f"`{caller}` needs the new prior as a pm.Model, not {new_model!r}.")
    evaluator = Evaluator(current_model(new_model, caller))
    if old is None:
        return Prior(evaluator)
    if (before := _signature(old)) != (after := _signature(evaluator)):
        names = sorted(name for name in before | after if before.get(name) != after.get(name))
        raise ValueError(
            f"The two models differ in the free variables {names}: "
            f"{[before.get(n) for n in names]} against {[after.get(n) for n in names]}. Draws "
            "carry over only between the same names, shapes and types. Sample the new model."
        )
    dims = {dim for name in before for dim in old.model.named_vars_to_dims.get(name, ())}
    for dim in dims & set(evaluator.model.coords):
        labels = [list(x.model.coords[dim] or ()) for x in (old, evaluator)]
        if any(a != b and a in labels[1] for a, b in zip(*labels, strict=False)):
            raise ValueError(
                f"The two models order {dim!r} differently: {labels[0][:8]} against "
                f"{labels[1][:8]}. Give the new model the `coords` of the old one."
            )
    return Prior(evaluator)


def require_same_likelihood(old: np.ndarray, new: Prior, values: Mapping[str, np.ndarray]) -> None:
    """Refuse a new model whose likelihood, if it has one, is not that of the draws."""
    if not new.evaluator.terms.likelihood:
        return
    allowed = new(values) > -np.inf
    if not np.allclose(new.log_likelihood(values)[allowed], old[allowed], rtol=1e-6, atol=1e-6):
        raise ValueError(
            "The new model has another likelihood or other data than the draws. Only the prior "
            "may change: correct the new model, or leave its observed variables out."
        )


def _probes(new: Prior, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return points of the new model: around the draws, and from its marginal prior."""
    rng, evaluator = np.random.default_rng(0), new.evaluator
    rows = evaluator.points(values).reshape(-1, len(evaluator.start))
    rows = rows[~np.isnan(rows).any(axis=1)]
    rows = rows if len(rows) else evaluator.examples
    centres, first, second = rows[rng.integers(len(rows), size=(3, _PROBES))]
    noise = rng.standard_normal(centres.shape)
    # Half of the probes follow the draws' correlations. The others move one coordinate alone.
    along = rng.integers(rows.shape[1], size=(_PROBES, 1)) == np.arange(rows.shape[1])
    single = along * noise * (rows.std(axis=0) + evaluator.layout.discrete)
    steps = np.where(rng.random((_PROBES, 1)) < 0.5, first - second, single)
    near = centres + rng.choice(_DISTANCES, (_PROBES, 1)) * steps
    probes = [np.where(evaluator.layout.discrete, np.round(near), near)]
    # An improper prior has no draws, nor has the missing part of an observed vector.
    if not any(map(is_partly_observed, evaluator.model.free_RVs)):
        with contextlib.suppress(CannotDrawError):
            probes.append(evaluator.draw_marginal(_PROBES, rng))
    return np.vstack(probes)


def wider_support(draws: Draws, old: Prior, new: Prior) -> str | None:
    """Describe where the new prior is positive and the old one is zero, if a search finds that."""
    probes = _probes(new, draws.values)

    def values_at(points: np.ndarray) -> dict[str, np.ndarray]:
        return new.evaluator.values(points[None], new.evaluator.model.free_RVs)

    # Few probes are outside the old prior, so the new one is evaluated at those alone.
    probes = probes[~np.isnan(probes).any(axis=1)]
    probes = probes[old(values_at(probes))[0] == -np.inf]
    probes = probes[np.isfinite(new.log_density(probes))] if len(probes) else probes
    if not len(probes):
        return None
    # Far out, a transform rounds to the edge of its range, where the two models cannot be compared.
    outside = np.isfinite(new(values := values_at(probes)))
    if outside.sum() < _FEWEST_OUTSIDE:
        return None
    first = np.argmax(outside[0])
    with np.printoptions(precision=3, threshold=6):
        place = ", ".join(
            f"{name} = {np.array(x[0, first], ndmin=1)}" for name, x in list(values.items())[:4]
        )
    return (
        "the new prior has a wider support than the old one, so no draw can represent part of it "
        f"(such as {place})"
    )
