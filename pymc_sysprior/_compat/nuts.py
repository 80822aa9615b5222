"""The options of ``pm.sample``, and the calls that run PyMC's NUTS and nutpie on a function."""

import importlib.util
import inspect
import json
import logging
import time
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.logprob.transforms import Transform
from pymc.sampling import mcmc
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.hmc import quadpotential
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from threadpoolctl import threadpool_limits

from pymc_sysprior._compat.models import copy_model
from pymc_sysprior._compat.results import PYMC_6, make_result, result_groups

# Maps a point to a log density and its gradient; −inf if either is not finite.
Density = Callable[[np.ndarray], tuple[float, np.ndarray]]
Groups = dict[str, xr.Dataset]

# Each sampler's name for the limit on the depth of a tree.
_DEPTHS = {
    "pymc": "max_treedepth",
    "nutpie": "maxdepth",
    "numpyro": "max_tree_depth",
    "blackjax": "max_num_doublings",
}
_ADAPTATIONS = {
    "adaptation",
    "low_rank_modified_mass_matrix",
    "transform_adapt",
    "use_grad_based_mass_matrix",
}
_ADAPTIVE_INITS = ("auto", "adapt_diag", "adapt_full")
# These say how to compile a model, so they have no effect on a function.
COMPILING = ("backend", "gradient_backend", "compile_kwargs")


class _TakesTensors(Transform):
    """A transform of ``pymc.dims`` that also takes the plain tensors which PyMC makes of starts."""

    def __init__(self, transform: Transform, rv: Variable) -> None:
        self.transform, self.type, self.name = transform, rv.type, transform.name

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        labelled = value if hasattr(value.type, "dims") else self.type.filter_variable(value)
        return self.transform.forward(labelled, *inputs)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self.transform.backward(value, *inputs)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return self.transform.log_jac_det(value, *inputs)


def startable(model: pm.Model) -> pm.Model:
    """Return the model, or a copy of it if ``pm.sample`` would fail on it or on its starts.

    PyMC 5.28's ``sample_posterior_predictive`` leaves each observed variable listed twice.
    """
    labelled = [x for x in model.free_RVs if hasattr(x.type, "dims") and model.rvs_to_transforms[x]]
    if not labelled and len(set(model.observed_RVs)) == len(model.observed_RVs):
        return model
    copy = copy_model(model)
    for rv in (copy[x.name] for x in labelled):
        copy.rvs_to_transforms[rv] = _TakesTensors(copy.rvs_to_transforms[rv], rv)
    return copy


def initial_points(
    model: pm.Model, initvals: Any, chains: int, seed: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each variable's unconstrained start for each chain, and which ones the user gave."""
    each = [initvals] * chains if isinstance(initvals, Mapping) else list(initvals)
    each = [{getattr(key, "name", key): x for key, x in (own or {}).items()} for own in each]
    names = [(rv.name, model.rvs_to_values[rv].name) for rv in model.free_RVs]
    if unknown := sorted(map(str, set().union(*each).difference(*names))):
        raise ValueError(
            f"`initvals` names {unknown}, but the free variables are {[x for x, _ in names]}."
        )
    functions = make_initial_point_fns_per_chain(
        model=startable(model), overrides=each, jitter_rvs=set(), chains=chains
    )
    points = [function(seed + chain) for chain, function in enumerate(functions)]
    values = [np.array([point[name] for point in points]) for _, name in names]
    return values, np.array([[bool(own.keys() & pair) for pair in names] for own in each])


def has_gradient(model: pm.Model) -> bool:
    """Tell whether NUTS can sample all continuous variables."""
    try:
        pytensor.grad(model.logp(), model.continuous_value_vars, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return False
    return bool(model.continuous_value_vars)


def with_labels(model: pm.Model, coords: Mapping | None, dims: Mapping | None) -> pm.Model:
    """Return the model, or a copy with the ``coords`` and ``dims`` of ``idata_kwargs``."""
    if coords or dims:
        model = copy_model(model)
        model._coords.update({name: tuple(x) for name, x in (coords or {}).items()})
        model.named_vars_to_dims.update(dims or {})
    return model


def read_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return keywords of ``pm.sample`` with all settings of NUTS under ``nuts``, and none None.

    PyMC takes such a setting at one of three places, which depends on the sampler and the model.
    """
    known = {*inspect.signature(pm.sample).parameters, *(x.name for x in STEP_METHODS), "start"}
    rest = {key: x for key, x in given.items() if x is not None}
    places = [rest.pop("nuts", {}), rest.pop("nuts_sampler_kwargs", {})]
    options, settings = {key: rest.pop(key) for key in known & set(rest)}, {}
    for name, value in (item for place in (rest, *places) for item in place.items()):
        key = "max_treedepth" if name in _DEPTHS.values() else name
        if key in settings:
            raise ValueError(f"`{name}` was given twice. Pass it as a keyword or in `nuts`.")
        if value is not None:
            settings[key] = value
    if not 0 < settings.get("target_accept", 0.8) < 1:
        raise ValueError(
            f"`target_accept` must lie between 0 and 1, not {settings['target_accept']}."
        )
    if options.get("nuts_sampler", "pymc") not in _DEPTHS:
        raise ValueError(f"`nuts_sampler` must be one of {list(_DEPTHS)}.")
    return options | {"nuts": settings}


def _settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings of NUTS by the chosen sampler's names."""
    depth = _DEPTHS[options["nuts_sampler"]]
    return {depth if key == "max_treedepth" else key: x for key, x in options["nuts"].items()}


def default_sampler(options: Mapping[str, Any]) -> str:
    """Choose nutpie where PyMC 6 would for a differentiable model, but for the starts."""
    if not PYMC_6 or importlib.util.find_spec("nutpie") is None:
        return "pymc"
    needs_pymc = (
        {"step", "trace", "callback"} & set(options)
        or options.get("init", "auto") != "auto"
        or not options.get("return_inferencedata", True)
        or "mode" in options.get("compile_kwargs", {})
        or options.get("backend") not in (None, "numba", "jax")
        or ("backend" not in options and pytensor.config.linker not in ("auto", "numba"))
    )
    usable = getattr(mcmc, "_nutpie_meets_min_version", lambda: True)()
    return "nutpie" if usable and not needs_pymc else "pymc"


def needs_a_model(options: Mapping[str, Any]) -> str:
    """Say which option cannot be followed on a plain function, if any."""
    settings, init = options["nuts"], options.get("init", "auto")
    places = (options, settings, options.get("compile_kwargs", {}))
    reasons = {
        "JAX needs the model's graph": options["nuts_sampler"] not in ("pymc", "nutpie")
        or any(place.get(key) == "jax" for place in places for key in COMPILING)
        or settings.get("adaptation") == "flow"
        or settings.get("transform_adapt"),
        "`callback` reads the model's variables": "callback" in options,
        f"`init={init!r}` needs the model": init.removeprefix("jitter+") not in _ADAPTIVE_INITS,
    }
    return next((reason for reason, applies in reasons.items() if applies), "")


def check_convergence(groups: Groups, model: pm.Model, options: Mapping[str, Any]) -> None:
    """Log PyMC's checks, which know the limit on the tree depth by its own sampler's name only."""
    if options.get("quiet") or not options.get("compute_convergence_checks", True):
        return
    statistics = groups["sample_stats"].copy()
    if "maxdepth_reached" in statistics:
        statistics["reached_max_treedepth"] = statistics["maxdepth_reached"]
    elif "reached_max_treedepth" not in statistics and "tree_depth" in statistics:
        limit = options["nuts"].get("max_treedepth", 10)
        statistics["reached_max_treedepth"] = statistics["tree_depth"] >= limit
    if any(rv.name in groups["posterior"] for rv in model.free_RVs):
        result = make_result({"posterior": groups["posterior"], "sample_stats": statistics})
        log_warnings(run_convergence_checks(result, model))
    else:
        logging.getLogger("pymc").warning("No free variable was recorded, so none was checked.")


def sample_model(
    model: pm.Model, starts: Mapping[str, np.ndarray] | None, options: Mapping[str, Any]
) -> Any:
    """Call ``pm.sample``, with no jitter. ``starts`` holds values of each free variable.

    Chain i starts at the i-th of them, but under nutpie at any.
    """
    sampler, settings = options["nuts_sampler"], _settings(options)
    # PyMC writes into the dictionaries.
    own = {k: dict(x) if isinstance(x, dict) else x for k, x in options.items() if k != "nuts"}
    if starts is not None and sampler == "nutpie":
        # nutpie takes one expression for all chains, and evaluates it with a seed for each.
        pick = pm.DiscreteUniform.dist(0, len(next(iter(starts.values()))) - 1)
        own["initvals"] = {model[name]: pt.constant(x)[pick] for name, x in starts.items()}
        own["compile_kwargs"] = {"jitter_rvs": set(), **own.get("compile_kwargs", {})}
    elif starts is not None:
        chains = range(options["chains"])
        own["initvals"] = [{model[name]: x[i] for name, x in starts.items()} for i in chains]
        if sampler != "pymc":
            settings.setdefault("jitter", False)
        elif own.get("init", "auto") == "auto":
            own["init"] = "adapt_diag"
    if not PYMC_6 and sampler != "pymc":
        if sampler != "nutpie" and (key := _DEPTHS[sampler]) in settings:
            settings["nuts_kwargs"] = {**settings.get("nuts_kwargs", {}), key: settings.pop(key)}
        own |= {
            "target_accept": settings.pop("target_accept", 0.8),
            "nuts_sampler_kwargs": settings,
        }
    elif settings:
        own["nuts"] = settings
    return pm.sample(model=model, **own)


def run_pymc(density: Density, starts: np.ndarray, options: Mapping[str, Any]) -> Groups:
    """Run PyMC's NUTS on a function, with chain i from the i-th start. The draws are ``point``."""
    size, starts = starts.shape[1], starts[: options["chains"]]
    settings = {key: x for key, x in options["nuts"].items() if key not in COMPILING}
    known = [key for x in (pm.NUTS, BaseHMC) for key in inspect.signature(x.__init__).parameters]
    if unknown := sorted(set(settings).difference(known)):
        raise TypeError(f"Neither `pm.sample` nor PyMC's NUTS has the options {unknown}.")
    if "full" in options.get("init", ""):
        mass = quadpotential.QuadPotentialFullAdapt(size, starts.mean(axis=0), np.eye(size), 10)
    else:
        mass = quadpotential.QuadPotentialDiagAdapt(size, starts.mean(axis=0), np.ones(size), 10)
    # These are the parts of PyMC's compiled gradient that its NUTS reads.
    function = SimpleNamespace(
        _pytensor_function=density, _raveled_inputs=True, _extra_vars_shared={}, dtype=mass.dtype
    )
    own = {k: x for k, x in options.items() if k not in ("nuts", "init", *COMPILING)}
    # The stand-in model only names the draws, so its few functions are not worth compiling.
    with pm.Model(model=None), pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Flat("point", shape=size)
        step = pm.NUTS(**{"potential": mass, "logp_dlogp_func": function} | settings)
        return result_groups(pm.sample(step=step, initvals=[{"point": x} for x in starts], **own))


def adapt_to_correlations(options: Mapping[str, Any], *, whitened: bool) -> dict[str, Any] | None:
    """Return options with nutpie's low-rank mass matrix, or None if the user chose an adaptation.

    In ``whitened`` coordinates it follows every correlation, but is shrunk as by ten draws.
    """
    import nutpie

    if _ADAPTATIONS & set(options["nuts"]):
        return None
    added: dict[str, Any] = {"low_rank_modified_mass_matrix": True}
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        added = {"adaptation": "low_rank"}
    if whitened:
        added |= {"mass_matrix_eigval_cutoff": 1.1, "mass_matrix_gamma": 10.0}
    return {**options, "nuts": added | options["nuts"]}


def run_nutpie(
    density: Density, size: int, start: Callable[[int], np.ndarray], options: Mapping[str, Any]
) -> Groups:
    """Run nutpie on a function, where ``start`` maps a seed to a point. The draws are ``point``."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def rippled(point: np.ndarray) -> tuple[float, np.ndarray]:
        # nutpie will not start at a gradient of exactly zero.
        value, gradient = density(point)
        return value, gradient + 1e-30

    compiled = from_pyfunc(
        size,
        lambda: rippled,
        lambda *_: lambda point: {"point": np.array(point)},
        [np.dtype(float)],
        [(size,)],
        ["point"],
        make_initial_point_fn=lambda seed: np.ascontiguousarray(start(seed)),
    )
    # As under ``pm.sample``, which on PyMC 6 leaves the length of the warm-up to nutpie.
    tune = options.get("tune", None if PYMC_6 else 1000)
    settings = {key: options.get(key) for key in ("draws", "chains", "cores")} | {
        "seed": options["random_seed"],
        # nutpie fails without a draw for tuning.
        "tune": 1 if tune == 0 else tune,
        "progress_bar": bool(options.get("progressbar")) and not options.get("quiet"),
        "save_warmup": not options.get("discard_tuned_samples", True),
        **{key: x for key, x in _settings(options).items() if key not in COMPILING},
    }
    # Each chain has a thread, and idle threads of BLAS would compete with them.
    threads = options.get("blas_cores")
    threads = threads if isinstance(threads, int) else options.get("cores", 1)
    started = time.perf_counter()
    with threadpool_limits(max(1, threads // options["chains"])):
        groups = result_groups(nutpie.sample(compiled, **settings))
    for name, group in groups.items():
        # netCDF cannot hold some of nutpie's attributes.
        group.attrs = {k: x for k, x in group.attrs.items() if isinstance(x, str | int | float)}
        group.attrs.update(inference_library="nutpie", inference_library_version=nutpie.__version__)
        if name.endswith("posterior") and "point" not in group:
            raise KeyboardInterrupt
    if (tune := settings["tune"]) is None:
        stated = json.loads(groups["sample_stats"].attrs["inference_library_settings"])
        tune = stated["settings"]["num_tune"]
    groups["posterior"].attrs.update(sampling_time=time.perf_counter() - started, tuning_steps=tune)
    return groups
