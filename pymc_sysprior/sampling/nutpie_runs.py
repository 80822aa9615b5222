"""nutpie on the evaluator's compiled density, which serves many runs and is cached on disk.

Given a model, nutpie would compile the density and the Deterministics anew for every run.
"""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_sysprior._compat import nuts
from pymc_sysprior._compat.nutpie_calls import MachineDensity
from pymc_sysprior._compat.results import data_groups, make_dataset, make_result
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.exceptions import ConvergenceWarning, warn
from pymc_sysprior.sampling.arguments import recorded_variables
from pymc_sysprior.sampling.nuts.coordinates import Coordinates, find_whitening, pull_back, to_point

_log = logging.getLogger("pymc.sysprior")


class NutpieRuns:
    """Runs on one model, whose shared variables may change between them.

    Creating it raises `RandomGraphError` if a variable to record is itself random.
    """

    def __init__(self, evaluator: Evaluator, var_names: Any) -> None:
        self.evaluator = evaluator
        self._record = evaluator.recorder(recorded_variables(evaluator.model, var_names))

    def sample(self, starts: np.ndarray, in_order: bool, options: Mapping[str, Any]) -> Any:
        """Return a result like that of ``pm.sample``, whose options these are.

        With ``in_order`` chain i starts at the i-th point, and otherwise uphill from any.
        """
        model, options = self.evaluator.model, dict(options)
        if not options.get("quiet"):
            _log.info("NUTS[nutpie]: %s", model.free_RVs)
        assert self.evaluator.density is not None
        bound, size = self.evaluator.density.bind(), starts.shape[1]
        # What fails at a start, or in compiling, is an error and no divergence.
        bound(starts[0])
        errors: list[Exception] = []

        def density(point: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                return bound(point)
            except Exception as error:
                errors.append(error)
                return -np.inf, np.zeros(size)

        whitening = None
        if nuts.adapt_to_correlations(options, size):
            rng = np.random.default_rng(options["random_seed"])
            whitening = find_whitening(density, starts, rng)
        if whitening:
            nuts.trust_the_coordinates(options)
        coordinates = whitening.coordinates if whitening else None
        table = coordinates.table if coordinates else np.empty((0, size))
        machine = MachineDensity(*bound, to_point, pull_back, table)

        def run(chosen: slice, own: Mapping[str, Any]) -> Any:
            def start(seed: int) -> np.ndarray:
                rng = np.random.default_rng(seed)
                point = rng.choice(starts[chosen])
                if whitening is None:
                    return point
                z = whitening.coordinates.whiten(point)
                return z if in_order else whitening.approach(density, z, rng)

            return self._labelled(machine.sample(start, own), coordinates)

        apart = in_order and not (starts == starts[0]).all()
        result = nuts.chain_by_chain(run, options) if apart else run(slice(None), options)
        if not np.isnan(machine.failure).all():
            density(machine.failure)
            cause = repr(errors[-1]) if errors else "an exception"
            warn(
                f"At some points the log density raised {cause}. They were taken to be "
                "impossible, and each step onto one counts as a divergence.",
                ConvergenceWarning,
            )
        if options.get("compute_convergence_checks", True) and not options.get("quiet"):
            nuts.check_convergence(result, model)
        return result

    def _labelled(self, groups: dict[str, xr.Dataset], coordinates: Coordinates | None) -> Any:
        model = self.evaluator.model
        for prefix in [x for x in ("", "warmup_") if f"{x}posterior" in groups]:
            draws, statistics = groups[f"{prefix}posterior"], groups[f"{prefix}sample_stats"]
            # After Ctrl-C the chains that lag behind are padded with NaN.
            count = int(np.isfinite(draws["z"].values[..., 0]).all(axis=0).sum())
            if not count:
                raise KeyboardInterrupt
            z = draws["z"].values[:, :count]
            statistics = statistics.isel(draw=slice(count))
            if coordinates:
                statistics["logp"] = statistics["logp"] - coordinates.log_jacobian(z)
            points = coordinates.points(z) if coordinates else z
            labelled = make_dataset(self._record(points), model)
            groups[f"{prefix}posterior"] = labelled.assign_attrs(draws.attrs)
            groups[f"{prefix}sample_stats"] = statistics
        return make_result(groups | data_groups(model))
