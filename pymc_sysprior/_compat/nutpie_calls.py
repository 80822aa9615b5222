"""Calling nutpie without ``pm.sample``, on a model or on a density that is compiled already.

nutpie's public door for a function goes through Python, which costs some 20 µs a call and keeps
chains from running side by side. Its door for machine code is not public, so it is used only with
the versions that are known to have it.
"""

import dataclasses
import functools
import importlib.metadata
import importlib.util
import inspect
import json
import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from threadpoolctl import threadpool_limits

from pymc_sysprior._compat.jit import Compiled, Vector, _publish
from pymc_sysprior._compat.results import PYMC_6, result_groups

NESTED = ("nuts", "nuts_sampler_kwargs")
# nutpie will not start at a gradient of exactly zero. This is far below any other's rounding.
RIPPLE = 1e-30
# As under ``pm.sample``, which on PyMC 6 leaves it to nutpie.
_DEFAULT_TUNE = None if PYMC_6 else 1000
_HANDLED_OUTSIDE = ("nuts_sampler", "var_names", "compute_convergence_checks")
_PLAIN_SETTINGS = {
    "draws", "chains", "cores", "seed", "tune", "progress_bar", "save_warmup", "target_accept",
    "maxdepth", "adaptation", "low_rank_modified_mass_matrix",
}  # fmt: skip
_KNOWN_SERIES, _FIRST_KNOWN = "0.16.", 8


def nutpie_settings(options: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Turn options of ``pm.sample`` into those of ``nutpie.sample``, and list the others."""
    rest = {k: x for k, x in options.items() if k not in _HANDLED_OUTSIDE}
    tune, quiet = rest.pop("tune", None), rest.pop("quiet", False)
    settings: dict[str, Any] = {
        **{k: rest.pop(k) for k in ("draws", "chains", "cores")},
        "seed": rest.pop("random_seed"),
        # nutpie fails without a draw for tuning.
        "tune": _DEFAULT_TUNE if tune is None else tune or 1,
        "progress_bar": bool(rest.pop("progressbar")) and not quiet,
        "save_warmup": not rest.pop("discard_tuned_samples", True),
        **{k: rest.pop(k) for k in ("target_accept", "max_treedepth") if k in rest},
    }
    for key in NESTED:
        settings |= rest.pop(key, None) or {}
    if "max_treedepth" in settings:
        settings.setdefault("maxdepth", settings.pop("max_treedepth"))
    known = inspect.signature(pm.sample).parameters
    return settings, [k for k, x in rest.items() if k not in known or x != known[k].default]


def run_nutpie(compiled: Any, settings: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    """Return the groups of a run, with the attributes that ``pm.sample`` adds."""
    import nutpie

    started = time.perf_counter()
    groups = result_groups(nutpie.sample(compiled, **settings))
    seconds = time.perf_counter() - started
    for group in groups.values():
        # netCDF cannot hold some of nutpie's attributes.
        group.attrs = {k: x for k, x in group.attrs.items() if isinstance(x, str | int | float)}
        group.attrs.update(inference_library="nutpie", inference_library_version=nutpie.__version__)
    if (tune := settings["tune"]) is None:
        stated = json.loads(groups["sample_stats"].attrs["inference_library_settings"])
        tune = stated["settings"]["num_tune"]
    groups["posterior"].attrs.update(sampling_time=seconds, tuning_steps=tune)
    return groups


def takes_machine_code(options: Mapping[str, Any]) -> bool:
    """Tell whether a `MachineDensity` can follow all of these options of ``pm.sample``.

    The rest bear on how the model is compiled or shown, or keep values in the sampler's own
    coordinates. Values that ``pm.sample`` refuses are left to it too.
    """
    if options["nuts_sampler"] != "nutpie" or importlib.util.find_spec("nutpie") is None:
        return False
    patch = importlib.metadata.version("nutpie").removeprefix(_KNOWN_SERIES)
    settings, unused = nutpie_settings(options)
    twice = sum("target_accept" in (x or ()) for x in (options, *map(options.get, NESTED))) > 1
    return (
        (patch.isdigit() and int(patch) >= _FIRST_KNOWN)
        and not (unused or twice or isinstance(options["progressbar"], str))
        and pytensor.config.linker != "jax"
        and settings.keys() <= _PLAIN_SETTINGS
        and settings.get("adaptation") != "flow"
        and 0 < settings.get("target_accept", 0.8) < 1
    )


@Compiled
def _copy(source: Vector, target: Vector) -> None:
    for i in range(source.size):
        target[i] = source[i]


@functools.cache
def _expand() -> Any:
    """Return the function that nutpie asks for what to keep of a draw: the draw."""
    import numba

    copy, pointer = _copy.link(), numba.types.CPointer(numba.float64)

    @numba.cfunc(numba.int64(numba.uint64, numba.uint64, pointer, pointer, numba.types.voidptr))
    def expand(size: Any, kept: Any, z: Any, out: Any, _: Any) -> int:
        copy(numba.carray(z, size), numba.carray(out, size))
        return 0

    return expand


class MachineDensity:
    """The density of z, for a Numba function of a point and of further ``values``.

    The function returns a log density, finite or −inf, and its gradient. ``forward(table, z)``
    returns a matrix that starts with the point, and ``backward(table, that, gradient, out)`` the
    log Jacobian, with the gradient in z.

    Attributes
    ----------
    failure : ndarray
        A point at which the function raised an exception, or NaN. nutpie sees a divergence there.
    """

    def __init__(
        self, function: Any, values: tuple, forward: Compiled, backward: Compiled, table: np.ndarray
    ) -> None:
        import numba

        self.failure = np.full(table.shape[1], np.nan)
        density = by_symbol(function, (self.failure, *values))
        to_point, pull_back, copy = forward.link(), backward.link(), _copy.link()
        pointer = numba.types.CPointer(numba.float64)

        @numba.cfunc(numba.int64(numba.uint64, pointer, pointer, pointer, pointer))
        def logp(size: Any, z: Any, slope: Any, height: Any, failure: Any) -> int:
            mapped, out = to_point(table, numba.carray(z, size)), numba.carray(slope, size)
            try:
                value, gradient = density((mapped[0],) + values)  # noqa: RUF005
            except Exception:
                copy(mapped[0], numba.carray(failure, size))
                return 1
            height[0] = value.item() + pull_back(table, mapped, np.ascontiguousarray(gradient), out)
            for i in range(size):
                slope[i] += RIPPLE
            return 0 if height[0] > -np.inf else 4

        self._logp = logp

    def sample(
        self, start: Callable[[int], np.ndarray], options: Mapping[str, Any]
    ) -> dict[str, xr.Dataset]:
        """Return the groups of a run, whose draws are ``z``. ``start`` maps a seed to a first z."""
        from nutpie.compile_pymc import CompiledPyMCModel

        size = len(self.failure)
        fields = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel)) | {
            "compiled_logp_func": self._logp,
            "compiled_expand_func": _expand(),
            "initial_point_func": lambda seed: np.ascontiguousarray(start(seed)),
            "user_data": self.failure,
            "n_expanded": size,
            "shape_info": (["z"], [slice(size)], [(size,)]),
            "dims": {},
            "_n_dim": size,
            "_shapes": {"z": (size,)},
            "_coords": {},
        }
        # Each chain has a thread, and idle threads of BLAS would compete with them.
        with threadpool_limits(max(1, (options["cores"] or 1) // options["chains"])):
            return run_nutpie(CompiledPyMCModel(**fields), nutpie_settings(options)[0])


def by_symbol(dispatcher: Any, examples: tuple) -> Any:
    """Return what compiled code calls to run another's Numba function on a tuple of arguments.

    The function is compiled for arguments like the examples, or loaded from its cache.
    """
    import numba

    parameters = inspect.signature(dispatcher.py_func).parameters.values()
    starred = any(x.kind == x.VAR_POSITIONAL for x in parameters)
    # These are the types of a call from Python, so both share their code.
    given = (numba.typeof(examples),) if starred else tuple(map(numba.typeof, examples))
    dispatcher.compile(given)
    result = dispatcher.overloads[given]
    callee = _publish(f"pymc_sysprior_{uuid.uuid4().hex}", result)
    call = (lambda x: callee(x)) if starred else lambda x: callee(*x)
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(call)
