"""Running NUTS on a copy of the user's model, and stating the result in that model's terms."""

import functools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sysprior._compat import nuts
from pymc_sysprior._compat.nutpie_calls import takes_machine_code
from pymc_sysprior._compat.results import data_groups, make_result, result_groups
from pymc_sysprior.evaluation import Evaluator, RandomGraphError
from pymc_sysprior.sampling.arguments import recorded_variables
from pymc_sysprior.sampling.nutpie_runs import NutpieRuns
from pymc_sysprior.sampling.nuts.relaxation import Relaxation
from pymc_sysprior.sampling.nuts.reparameterization import Reparameterized
from pymc_sysprior.sampling.nuts.rounds import Groups, sample_inside

_PYMC_TUNE = 1000
# Relative to the coordinate: short enough to stay inside a wall, long enough to show a slope.
_SLOPE_STEP = 1e-6


def split_densities(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Take out the requests for groups that must come from the user's model, not from a copy."""
    rest = dict(options)
    extras = dict(rest.pop("idata_kwargs", None) or {})
    densities = {k: x for k in ("log_prior", "log_likelihood") if (x := extras.pop(k, False))}
    return rest | ({"idata_kwargs": extras} if extras else {}), densities


@dataclass(frozen=True)
class NutsRunner:
    """``options`` are those of ``pm.sample``. With ``in_order``, chain i takes the i-th start."""

    evaluator: Evaluator
    copy: Reparameterized | None
    options: Mapping[str, Any]
    rng: np.random.Generator
    in_order: bool
    _attrs: dict[str, Any] = field(default_factory=dict)
    _runs: dict[pm.Model, NutpieRuns | None] = field(default_factory=dict)

    def sample(self, starts: np.ndarray, relaxation: Relaxation | None) -> Any:
        """Return the result of chains that begin at points of the user's model."""
        own, (options, densities) = self.evaluator.model, split_densities(self.options)
        model = own if self.copy is None else self.copy.model
        names = [x.name for x in recorded_variables(own, options.get("var_names"))]
        if options.get("var_names") is not None and (relaxation or densities):
            options["var_names"] = list(dict.fromkeys([*self.evaluator.layout.names, *names]))

        if relaxation is None:
            groups = self._run(options, model, starts, {})
        else:
            tune = _PYMC_TUNE if options.get("tune") is None else options["tune"]
            run = functools.partial(self._run, options | {"compute_convergence_checks": False})
            sizes = {"draws": options["draws"], "tune": tune, "restart": not self.in_order}
            groups = sample_inside(relaxation, model, starts, run, **sizes)
            groups = {k: x for k, x in groups.items() if k != "constant_data"} | data_groups(own)
            if options.get("compute_convergence_checks", True) and not options.get("quiet"):
                nuts.check_convergence(make_result(groups), own)
        result = make_result(self.restated(groups, names, densities))
        result.attrs.update(self._attrs)
        return result

    def _run(
        self, options: dict[str, Any], model: pm.Model, points: np.ndarray, changes: Mapping
    ) -> Groups:
        if changes:
            options = {**options, **changes, "random_seed": int(self.rng.integers(2**31))}
        if runs := self._nutpie_runs(model, options):
            if runs.evaluator is not self.evaluator:
                points = runs.evaluator.points(self._values(points))
            raw = runs.sample(points, self.in_order, options)
        else:
            if options["nuts_sampler"] == "nutpie" and self._is_level(points):
                model = nuts.with_ripple(model)
            raw = nuts.sample_from(model, self._values(points), in_order=self.in_order, **options)
        self._attrs.update(raw.attrs)
        return result_groups(raw)

    def _values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        values = self.evaluator.values(points)
        return values if self.copy is None else self.copy.starts(values)

    def _nutpie_runs(self, model: pm.Model, options: Mapping[str, Any]) -> NutpieRuns | None:
        """Return the model's runs by nutpie, unless only ``pm.sample`` can follow the options."""
        if model not in self._runs:
            self._runs[model] = None
            if takes_machine_code(options):
                evaluator = self.evaluator if model is self.evaluator.model else Evaluator(model)
                with suppress(RandomGraphError):
                    if evaluator.density:
                        self._runs[model] = NutpieRuns(evaluator, options.get("var_names"))
        return self._runs[model]

    def _is_level(self, starts: np.ndarray) -> bool:
        """Tell whether the posterior has no slope at all along some coordinate, at a start."""
        points = starts if self.in_order else starts[:1]
        steps = _SLOPE_STEP * (1 + np.abs(points[:, None])) * np.eye(points.shape[1])
        ahead, behind = self.evaluator.posterior(points[:, None] + np.array([steps, -steps]))
        return bool(np.any(ahead == behind))

    def restated(self, groups: Groups, names: list[str], densities: dict[str, Any]) -> Groups:
        """Give the groups the log densities and the variables of the user's model."""
        own = self.evaluator.model
        for prefix in ("", "warmup_"):
            if self.copy and f"{prefix}sample_stats" in groups:
                self.restate_lp(groups[f"{prefix}posterior"], groups[f"{prefix}sample_stats"])
        for group, wanted in densities.items():
            computed = getattr(pm.stats, f"compute_{group}")(
                make_result(groups),
                var_names=None if wanted is True else wanted,
                model=own,
                progressbar=False,
            )
            groups[group] = result_groups(computed)[group]
        hidden = {*own.named_vars, *(self.copy.twins.values() if self.copy else ())}
        for group in {"posterior", "warmup_posterior"} & set(groups):
            draws = groups[group]
            order = [x for x in names if x in draws] + [x for x in draws if x not in hidden]
            groups[group] = draws[order]
        return groups

    def restate_lp(self, draws: xr.Dataset, statistics: xr.Dataset) -> None:
        """Put the log density of the user's model among a sampler's statistics."""
        for key in {"lp", "logp"} & set(statistics):
            if set(self.evaluator.layout.names) <= set(draws) and statistics[key].size:
                restated = self.evaluator.posterior(self.evaluator.points(draws))
                statistics[key] = statistics[key].copy(data=restated)
            else:
                del statistics[key]
