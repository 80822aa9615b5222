"""Running ``pm.sample`` from given starting points, with no jitter, under each NUTS sampler."""

import importlib.util
import inspect
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.sampling import mcmc
from pytensor.gradient import NullTypeGradError

from pymc_sysprior._compat.results import PYMC_6, data_groups, make_result, result_groups

# The numbers of parameters at which nutpie adapts to correlations by default. Fewer gain little,
# and for more the tuning draws are too few to show them.
_LOW_RANK_SIZES = range(10, 201)
_ADAPTATIONS = {
    "adaptation",
    "low_rank_modified_mass_matrix",
    "transform_adapt",
    "use_grad_based_mass_matrix",
}


def initial_points(
    model: pm.Model, initvals: Any, chains: int, seed: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each variable's unconstrained start for each chain, and which ones the user gave."""
    each = [initvals] * chains if isinstance(initvals, Mapping) else list(initvals)
    keys = [{getattr(key, "name", key) for key in own or ()} for own in each]
    names = [(rv.name, model.rvs_to_values[rv].name) for rv in model.free_RVs]
    if unknown := sorted(map(str, set().union(*keys).difference(*names))):
        raise ValueError(
            f"`initvals` names {unknown}, but the free variables are {[x for x, _ in names]}."
        )
    functions = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=chains
    )
    points = [function(seed + chain) for chain, function in enumerate(functions)]
    values = [np.array([point[name] for point in points]) for _, name in names]
    return values, np.array([[not own.isdisjoint(pair) for pair in names] for own in keys])


def has_gradient(model: pm.Model) -> bool:
    """Tell whether NUTS can sample all continuous variables."""
    try:
        pytensor.grad(model.logp(), model.continuous_value_vars, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return False
    return True


def _default_sampler(model: pm.Model, options: Mapping[str, Any]) -> str:
    """Choose nutpie where PyMC 6 would, had it not been given a start for each chain."""
    if not PYMC_6 or importlib.util.find_spec("nutpie") is None or model.discrete_value_vars:
        return "pymc"
    needs_pymc = (
        any(options.get(key) is not None for key in ("step", "trace", "callback"))
        or options.get("init", "auto") != "auto"
        or not options.get("return_inferencedata", True)
        or "mode" in (options.get("compile_kwargs") or {})
        or options.get("backend") not in (None, "numba", "jax")
        or (options.get("backend") is None and pytensor.config.linker not in ("auto", "numba"))
    )
    if needs_pymc or not getattr(mcmc, "_nutpie_meets_min_version", lambda: True)():
        return "pymc"
    return "nutpie" if has_gradient(model) else "pymc"


def _with_defaults(options: dict[str, Any], **defaults: Any) -> None:
    """Add options for an external sampler, where the user has not set them."""
    key = "nuts" if PYMC_6 and "nuts_sampler_kwargs" not in options else "nuts_sampler_kwargs"
    options[key] = defaults | (options.get(key) or {})


def _adapt_to_correlations(options: dict[str, Any]) -> None:
    """Choose nutpie's low-rank mass matrix, unless the user has chosen an adaptation."""
    import nutpie

    if _ADAPTATIONS & {*(options.get("nuts") or ()), *(options.get("nuts_sampler_kwargs") or ())}:
        return
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        _with_defaults(options, adaptation="low_rank")
    else:
        _with_defaults(options, low_rank_modified_mass_matrix=True)


def sample_from(model: pm.Model, starts: Mapping[str, np.ndarray], **options: Any) -> Any:
    """Call ``pm.sample``. ``starts`` holds at least one value per chain of each free variable."""
    sampler = options["nuts_sampler"] = options.get("nuts_sampler") or _default_sampler(
        model, options
    )
    if sampler == "nutpie":
        # nutpie takes one expression for all chains, and evaluates it with a seed for each.
        count = len(next(iter(starts.values())))
        pick = pm.DiscreteUniform.dist(0, count - 1)
        initvals: Any = {model[name]: pt.constant(x)[pick] for name, x in starts.items()}
        if sum(x[0].size for x in starts.values()) in _LOW_RANK_SIZES:
            _adapt_to_correlations(options)
        if not PYMC_6:
            return _nutpie_on_pymc_5(model, initvals, **options)
        options["compile_kwargs"] = {"jitter_rvs": set(), **(options.get("compile_kwargs") or {})}
    else:
        chains = range(options["chains"])
        initvals = [{model[name]: x[chain] for name, x in starts.items()} for chain in chains]
        if sampler != "pymc":
            _with_defaults(options, jitter=False)
        elif options.get("init", "auto") == "auto":
            options["init"] = "adapt_diag"
    return pm.sample(model=model, initvals=initvals, **options)


def _nutpie_on_pymc_5(model: pm.Model, initvals: Mapping, **options: Any) -> Any:
    """Call nutpie directly, because PyMC 5 passes it neither starts nor a way to stop jitter."""
    import nutpie

    extra = dict(options.get("nuts_sampler_kwargs") or {})
    backends = {key: extra.pop(key) for key in ("backend", "gradient_backend") if key in extra}
    compiled = nutpie.compile_pymc_model(
        model,
        var_names=options.get("var_names"),
        initial_points=initvals,
        jitter_rvs=set(),
        **backends,
    )
    nuts = options.get("nuts") or {}
    if depth := options.get("max_treedepth", nuts.get("max_treedepth")):
        extra.setdefault("maxdepth", depth)
    settings = {
        "draws": options["draws"],
        "tune": options.get("tune", 1000),
        "chains": options["chains"],
        "cores": options.get("cores"),
        "seed": options["random_seed"],
        "target_accept": options.get("target_accept", nuts.get("target_accept", 0.8)),
        "progress_bar": bool(options.get("progressbar", True)) and not options.get("quiet"),
        "save_warmup": not options.get("discard_tuned_samples", True),
    }
    started = time.perf_counter()
    groups = result_groups(nutpie.sample(compiled, **(settings | extra)))
    # nutpie keeps the unconstrained values too, and attributes that netCDF cannot hold.
    transformed = [x.name for x in model.value_vars if x.name not in model.named_vars]
    for name, group in groups.items():
        groups[name] = group = group.drop_vars(transformed, errors="ignore")
        group.attrs = {k: v for k, v in group.attrs.items() if isinstance(v, str | int | float)}
    groups["posterior"].attrs.update(
        sampling_time=time.perf_counter() - started, tuning_steps=settings["tune"]
    )
    return make_result(groups | data_groups(model))
