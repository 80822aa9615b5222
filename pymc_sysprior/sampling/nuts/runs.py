"""One run of NUTS chains on an evaluator, under whichever sampler the options name.

A run returns ArviZ's groups, whose draws are the evaluator's points, as the variable ``point``.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_sysprior._compat import nuts
from pymc_sysprior._compat.nuts import Density, Groups
from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.exceptions import ConvergenceWarning, warn
from pymc_sysprior.sampling.nuts.coordinates import Whitening, find_whitening
from pymc_sysprior.sampling.plan import Plan

# Beyond this many parameters the draws of a warm-up are too few to show their correlations.
_MOST_CORRELATED = 200
# With fewer parameters, nutpie's low-rank mass matrix gains little.
_FEWEST_FOR_LOW_RANK = 10


def choose_sampler(evaluator: Evaluator, options: dict[str, Any], plan: Plan) -> bool:
    """Set ``nuts_sampler`` in the options, and tell whether NUTS can move all real variables."""
    asked, smooth = "nuts_sampler" in options, evaluator.density is not None
    options.setdefault("nuts_sampler", nuts.default_sampler(options) if smooth else "pymc")
    sampler, reason = options["nuts_sampler"], "as asked" if asked else "PyMC's default"
    obstacle = nuts.needs_a_model(options) if smooth else "some variable has no gradient"
    if obstacle:
        plan.choose("sampler", f"{sampler}, compiled by PyMC", obstacle)
    elif unused := [key for key in nuts.COMPILING if key in options or key in options["nuts"]]:
        plan.choose("sampler", sampler, f"{reason}; nothing is compiled, so {unused} go unused")
    else:
        plan.choose("sampler", sampler, reason)
    return smooth or bool(evaluator.layout.discrete.any() and nuts.has_gradient(evaluator.model))


def run_chains(
    options: Mapping[str, Any],
    plan: Plan,
    rng: np.random.Generator,
    in_order: bool,
    evaluator: Evaluator,
    starts: np.ndarray,
    **changes: int,
) -> Groups:
    """Run chains with some options changed. With ``in_order``, chain i takes the i-th start."""
    own = {k: x for k, x in options.items() if k not in ("var_names", "idata_kwargs")} | changes
    own["compute_convergence_checks"], size = False, evaluator.layout.size
    density = None if nuts.needs_a_model(own) else evaluator.density and evaluator.density.bind()
    whitening = _choose_coordinates(density, starts, own, plan, rng) if density else None
    by_nutpie = own["nuts_sampler"] == "nutpie"
    low_rank = by_nutpie and _FEWEST_FOR_LOW_RANK <= size <= _MOST_CORRELATED
    if low_rank and (adapted := nuts.adapt_to_correlations(own, whitened=bool(whitening))):
        own = adapted
        plan.choose("mass matrix", "low rank", f"{size} parameters")
    plan.announce()

    def run(points: np.ndarray, chains: int) -> Groups:
        seeded = own | {"chains": chains, "random_seed": int(rng.integers(2**31))}
        if density:
            return _on_the_density(density, whitening, points, in_order, seeded)
        seeded["var_names"] = list(evaluator.layout.names)
        result = nuts.sample_model(evaluator.model, evaluator.values(points), seeded)
        return _as_points(result_groups(result), evaluator.points)

    if not (by_nutpie and in_order) or (starts == starts[0]).all():
        return run(starts, own["chains"])
    # nutpie does not tell a chain which one it is, so each runs alone from its own start.
    runs = []
    for start in starts[: own["chains"]]:
        runs.append(run(start[None], 1))
        if runs[-1]["posterior"].sizes["draw"] < own["draws"]:
            raise KeyboardInterrupt
    return {
        name: xr.concat([x[name] for x in runs], "chain").assign_coords(chain=range(len(runs)))
        for name in runs[0]
    }


def _choose_coordinates(
    density: Density, starts: np.ndarray, options: Mapping, plan: Plan, rng: np.random.Generator
) -> Whitening | None:
    # What fails at a start is an error, and no divergence.
    density(starts[0])
    whitening, reason = None, "the posterior is far from normal around its mode"
    if not 1 < starts.shape[1] <= _MOST_CORRELATED:
        reason = f"they are fitted for 2 to {_MOST_CORRELATED} parameters"
    elif stored := [key for key, x in options["nuts"].items() if key.startswith("store_") and x]:
        reason = f"{stored} keep values in the sampler's coordinates"
    elif whitening := find_whitening(_tolerant(density, []), starts, rng):
        reason = "they undo the posterior's correlations and skew"
    plan.choose("coordinates", "fitted" if whitening else "the model's", reason)
    return whitening


def _tolerant(density: Density, errors: list[Exception]) -> Density:
    """Return a density that is zero where this one raises an exception, and keeps the last."""

    def tolerant(point: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            return density(point)
        except Exception as error:
            errors[:] = [error]
            return -np.inf, np.zeros(len(point))

    return tolerant


def _on_the_density(
    density: Density,
    whitening: Whitening | None,
    starts: np.ndarray,
    in_order: bool,
    options: Mapping[str, Any],
) -> Groups:
    errors: list[Exception] = []
    by_nutpie = options["nuts_sampler"] == "nutpie"
    of_z = _tolerant(density, errors) if by_nutpie else density
    of_z = whitening.coordinates.apply(of_z) if whitening else of_z

    def start(seed: int, chain: int | None = None) -> np.ndarray:
        rng = np.random.default_rng(seed)
        point = rng.choice(starts) if chain is None else starts[chain]
        if whitening is None:
            return point
        z = whitening.coordinates.whiten(point)
        return z if in_order else whitening.approach(_tolerant(density, []), z, rng)

    if by_nutpie:
        groups = nuts.run_nutpie(of_z, starts.shape[1], start, options)
    else:
        points = [start(options["random_seed"] + i, i) for i in range(options["chains"])]
        groups = nuts.run_pymc(of_z, np.array(points), options)
    if errors:
        warn(
            f"At some points the log density raised {errors[0]!r}. They were taken to be "
            "impossible, and each step onto one counts as a divergence.",
            ConvergenceWarning,
        )
    groups = _as_points(groups, lambda draws: draws["point"].to_numpy())
    if whitening is None:
        return groups
    for name in {"posterior", "warmup_posterior"} & set(groups):
        z, statistics = groups[name]["point"], groups[name.replace("posterior", "sample_stats")]
        for key in {"lp", "logp"} & set(statistics):
            statistics[key] = statistics[key] - whitening.coordinates.log_jacobian(z.to_numpy())
        z.data = whitening.coordinates.points(z.to_numpy())
    return groups


def _as_points(groups: Groups, read: Any) -> Groups:
    """Keep the draws as ``point``, and their statistics, up to where every chain has come."""
    kept = {}
    for prefix in ("", "warmup_"):
        draws, count = groups.get(f"{prefix}posterior", xr.Dataset()), 0
        if draws.sizes.get("draw"):
            # After Ctrl-C, nutpie pads the chains that lag behind with NaN.
            points = read(draws)
            count = int((~np.isnan(points).all(axis=-1)).all(axis=0).sum())
        if count:
            variables = {"point": (("chain", "draw", "coordinate"), points[:, :count].copy())}
            kept[f"{prefix}posterior"] = xr.Dataset(variables, attrs=draws.attrs)
            # NumPyro leaves arrays of JAX, which xarray cannot index in every way.
            statistics = groups[f"{prefix}sample_stats"].as_numpy()
            kept[f"{prefix}sample_stats"] = statistics.isel(draw=slice(count))
    if "posterior" not in kept:
        raise KeyboardInterrupt
    return kept
