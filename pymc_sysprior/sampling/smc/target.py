"""What SMC and rejection need to know of a model, as functions of points that can be pickled."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_sysprior.evaluation import Evaluator, Layout, LogDensity
from pymc_sysprior.exceptions import ModelWarning, warn
from pymc_sysprior.sampling.constraints import Infeasibility
from pymc_sysprior.sampling.screening import Screen

# Below this feasible share of the marginal prior, the bounds are tightened in stages.
DIRECT_SHARE = 0.2
# Enough to tell that share to 0.02, and to see an overflow that shifts log Z by 0.01.
_PILOT_DRAWS = 400


@dataclass(frozen=True)
class Target:
    """The terms of a posterior. Those that the model lacks, or that are not needed, are empty.

    In a standard form, so many coordinates are ``normals``, whose density ``marginal`` leaves out,
    and there may be a ``screen``.
    """

    layout: Layout
    draw: Callable[[int, np.random.Generator], np.ndarray]
    marginal: LogDensity
    system: LogDensity
    likelihood: LogDensity
    infeasibility: Infeasibility | None
    screen: Screen | None = None
    normals: int = 0

    @classmethod
    def of(cls, evaluator: Evaluator, *, likelihood: bool) -> "Target":
        """Build the functions for a model, or raise `CannotDrawError`."""
        draw, infeasibility = evaluator.draw_marginal, None
        if system := evaluator.system:
            pilot = draw(_PILOT_DRAWS, np.random.default_rng(0))
            if np.mean(system(pilot) > -np.inf) < DIRECT_SHARE:
                infeasibility = Infeasibility.of(evaluator, evaluator.terms.system)
        data = evaluator.likelihood if likelihood else LogDensity()
        return cls(evaluator.layout, draw, evaluator.marginal, system, data, infeasibility)

    @property
    def is_fast(self) -> bool:
        """Whether draws and system priors come for many points at once."""
        simulator = getattr(self.draw, "simulator", None)
        return self.system.is_fast and (simulator is None or simulator.is_fast)


def flag_overflow(evaluator: Evaluator) -> None:
    """Warn of marginal priors that have mass where floats cannot follow."""
    shares = evaluator.draw_marginal.overflow(_PILOT_DRAWS, np.random.default_rng(0))
    if lost := [f"{name!r} in {share:.1%}" for name, share in shares.items() if share]:
        warn(
            f"Draws from the marginal prior overflow, or round to the edge of their support: "
            f"{', '.join(lost)} of them. Their mass cannot be counted rightly, so log Z, the "
            "evidence and prior draws may be off by as much. Make those priors less vague.",
            ModelWarning,
        )
