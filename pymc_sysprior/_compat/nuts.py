"""Running ``pm.sample`` from given starting points, with no jitter, under each NUTS sampler."""

import importlib.util
import inspect
from collections.abc import Callable, Mapping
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
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.graphs import tensor_of
from pymc_sysprior._compat.models import copy_model
from pymc_sysprior._compat.nutpie_calls import NESTED, RIPPLE, nutpie_settings, run_nutpie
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


def default_sampler(model: pm.Model, options: Mapping[str, Any]) -> str:
    """Choose nutpie where PyMC 6 would for a differentiable model, but for the starts."""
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
    usable = getattr(mcmc, "_nutpie_meets_min_version", lambda: True)()
    return "nutpie" if usable and not needs_pymc else "pymc"


def is_set(options: Mapping[str, Any], *keys: str) -> bool:
    """Tell whether the user has set one of the sampler's options, at any of its places."""
    places = (options, *(options.get(name) or () for name in NESTED))
    return any(key in place for place in places for key in keys)


def check_convergence(result: Any, model: pm.Model) -> None:
    """Log PyMC's own checks of a result."""
    log_warnings(run_convergence_checks(result, model))


def _with_defaults(options: dict[str, Any], **defaults: Any) -> None:
    """Add options for an external sampler, where the user has not set them."""
    key = "nuts" if PYMC_6 and "nuts_sampler_kwargs" not in options else "nuts_sampler_kwargs"
    options[key] = defaults | (options.get(key) or {})


def sample_from(
    model: pm.Model, starts: Mapping[str, np.ndarray], *, in_order: bool, **options: Any
) -> Any:
    """Call ``pm.sample``. ``starts`` holds at least one value per chain of each free variable.

    With ``in_order`` chain i starts at the i-th of them, and otherwise at any.
    """
    # PyMC writes into these.
    options |= {key: dict(options[key]) for key in (*NESTED, "idata_kwargs") if options.get(key)}
    sampler, chains = options["nuts_sampler"], range(options["chains"])
    if sampler != "nutpie":
        if sampler != "pymc":
            _with_defaults(options, jitter=False)
        elif options.get("init", "auto") == "auto":
            options["init"] = "adapt_diag"
        initvals = [{model[name]: x[chain] for name, x in starts.items()} for chain in chains]
        return pm.sample(model=model, initvals=initvals, **options)

    adapt_to_correlations(options, sum(x[0].size for x in starts.values()))

    def run(chosen: slice, own: Mapping[str, Any]) -> Any:
        return _by_nutpie(model, {name: x[chosen] for name, x in starts.items()}, dict(own))

    apart = in_order and not all((x == x[0]).all() for x in starts.values())
    return chain_by_chain(run, options) if apart else run(slice(None), options)


def chain_by_chain(run: Callable[[slice, Mapping], Any], options: Mapping[str, Any]) -> Any:
    """Run each chain alone from its own start, as nutpie does not tell a chain which one it is."""
    runs, chains = [], range(options["chains"])
    for chain in chains:
        own = {"chains": 1, "random_seed": options["random_seed"] + chain}
        runs.append(result_groups(run(slice(chain, chain + 1), {**options, **own})))
        if runs[-1]["posterior"].sizes["draw"] < options["draws"]:
            raise KeyboardInterrupt
    groups = {
        name: xr.concat([run[name] for run in runs], "chain").assign_coords(chain=chains)
        for name, group in runs[0].items()
        if "chain" in group.dims
    }
    return make_result(runs[0] | groups)


def adapt_to_correlations(options: dict[str, Any], size: int) -> bool:
    """Choose nutpie's low-rank mass matrix for a model of this size, and tell if that was done.

    An adaptation that the user has chosen is kept.
    """
    import nutpie

    if size not in _LOW_RANK_SIZES or is_set(options, *_ADAPTATIONS):
        return False
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        _with_defaults(options, adaptation="low_rank")
    else:
        _with_defaults(options, low_rank_modified_mass_matrix=True)
    return True


def trust_the_coordinates(options: dict[str, Any]) -> None:
    """Have the low-rank mass matrix follow every correlation, but shrink it towards none.

    That suits coordinates which are roughly whitened. The shrinkage weighs as much as ten draws.
    """
    _with_defaults(options, mass_matrix_eigval_cutoff=1.1, mass_matrix_gamma=10.0)


def with_ripple(model: pm.Model) -> pm.Model:
    """Return a copy whose gradient is nowhere exactly zero, since nutpie will not start there."""
    copy = copy_model(model)
    ripple = sum(pt.sin(tensor_of(rv) + 1).sum() for rv in copy.free_RVs)
    pm.Potential("ripple_for_nutpie", np.float64(RIPPLE) * ripple, model=copy)
    return copy


def _by_nutpie(model: pm.Model, starts: Mapping[str, np.ndarray], options: dict[str, Any]) -> Any:
    # nutpie takes one expression for all chains, and evaluates it with a seed for each.
    pick = pm.DiscreteUniform.dist(0, len(next(iter(starts.values()))) - 1)
    initvals = {model[name]: pt.constant(x)[pick] for name, x in starts.items()}
    compile_kwargs = {"jitter_rvs": set(), **(options.get("compile_kwargs") or {})}
    options = options | {"compile_kwargs": compile_kwargs}
    if PYMC_6:
        return pm.sample(model=model, initvals=initvals, **options)
    return _nutpie_on_pymc_5(model, initvals, **options)


def _nutpie_on_pymc_5(
    model: pm.Model, initvals: Mapping, compile_kwargs: dict[str, Any], **options: Any
) -> Any:
    """Call nutpie directly, because PyMC 5 passes it neither starts nor a way to stop jitter."""
    import nutpie

    settings, unused = nutpie_settings(options)
    if unused:
        raise TypeError(
            f"nutpie cannot follow the options {unused}. Leave them out, or pass "
            "`nuts_sampler='pymc'`."
        )
    backends = {k: settings.pop(k) for k in ("backend", "gradient_backend") if k in settings}
    compiled = nutpie.compile_pymc_model(
        model,
        var_names=options.get("var_names"),
        initial_points=initvals,
        **compile_kwargs,
        **backends,
    )
    # nutpie keeps the unconstrained values too.
    transformed = [x.name for x in model.value_vars if x.name not in model.named_vars]
    groups = run_nutpie(compiled, settings)
    groups = {k: x.drop_vars(transformed, errors="ignore") for k, x in groups.items()}
    result = make_result(groups | data_groups(model))
    if options.get("compute_convergence_checks"):
        check_convergence(result, model)
    return result
