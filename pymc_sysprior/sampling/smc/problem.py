"""What SMC runs on for a given model, and how the user's variables are recorded from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.models import ModelCopy
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.exceptions import ModelWarning, warn
from pymc_sysprior.priors.selection import select_terms
from pymc_sysprior.priors.terms import model_terms
from pymc_sysprior.sampling.conjugate.blocks import standard_target
from pymc_sysprior.sampling.conjugate.standard_form import (
    has_standard_form,
    standard_form,
    standard_normals,
)
from pymc_sysprior.sampling.plan import Plan
from pymc_sysprior.sampling.smc.hamiltonian import choose_move
from pymc_sysprior.sampling.smc.metropolis import Metropolis
from pymc_sysprior.sampling.smc.tempering import Target

# Half of the population must still estimate a covariance, of which a trajectory needs a rough one.
_FEWEST_PARTICLES, _PER_PARAMETER, _PER_PARAMETER_WITH_GRADIENTS = 200, 30, 10
# Variables are recorded for about so many numbers at a time.
_RECORDED_VALUES = 2_000_000


@dataclass(frozen=True)
class Problem:
    """A target for the ``touched`` part of the model that ``whole`` evaluates.

    That model is the user's or its standard form. The other variables of a standard form are
    drawn afterwards. ``log_evidence`` is that of the conjugate blocks, where it is a constant.
    """

    whole: Evaluator
    touched: Evaluator
    target: Target
    plan: Plan
    is_standard: bool = False
    log_evidence: float = 0.0

    @classmethod
    def of(
        cls,
        model: pm.Model,
        *,
        posterior: bool,
        move: str = "auto",
        gradients: bool = True,
        backend: str = "numpy",
    ) -> "Problem":
        """Prepare for the posterior or for the composite prior, or raise `CannotDrawError`."""
        plan = Plan()
        if move == "auto" and has_standard_form(model, posterior=posterior):
            form = standard_form(model, posterior=posterior)
            own = form.model if posterior else select_terms(form.model, likelihood=False)
            whole, part = Evaluator(own, backend), _touched_part(own)
            touched = whole if len(part.free_RVs) == len(own.free_RVs) else Evaluator(part, backend)
            target = standard_target(touched, likelihood=posterior)
            plan.choose("start", "standard normals", "a conjugate block or a rotation maps them")
            plan.choose("move", "Crank-Nicolson", "it keeps standard normals")
            problem = cls(whole, touched, target, plan, True, form.log_evidence)
        else:
            whole = Evaluator(model, backend)
            target = Target.of(whole, likelihood=posterior)
            factory, reason = choose_move(move if gradients else "metropolis", whole)
            plan.choose("start", "marginal prior", "it can be drawn from")
            plan.choose("move", "Metropolis" if factory is Metropolis else "Hamiltonian", reason)
            problem = cls(whole, whole, replace(target, move=factory), plan)
        if target.sheet:
            reason = f"{', '.join(target.sheet.names)} confine the parameters to a thin sheet"
            plan.choose("system priors", "importance sampling", reason)
        elif target.infeasibility:
            how = "rejection, then tightened in stages" if target.screen else "tightened in stages"
            plan.choose("bounds", how, "few draws meet them all")
        elif whole.terms.system:
            plan.choose("bounds", "rejection", "enough draws meet them")
        if target.normals < target.layout.size:
            _flag_overflow(problem.touched)
        return problem

    def particles(self, draws: int) -> int:
        """Return how many particles to run, since few cannot estimate their own covariance."""
        plain = self.is_standard or self.target.move is Metropolis
        each = _PER_PARAMETER if plain else _PER_PARAMETER_WITH_GRADIENTS
        return max(draws, _FEWEST_PARTICLES, each * (self.target.layout.size - self.target.normals))

    def recorder(
        self, names: Sequence[str], rng: np.random.Generator
    ) -> Callable[[Sequence[np.ndarray]], dict[str, np.ndarray]]:
        """Return what maps each chain's points to variables shaped ``(chain, draw, ...)``."""
        layout, record = (
            self.whole.layout,
            self.whole.recorder([self.whole.model[x] for x in names]),
        )
        touched = np.isin(np.array(layout.names)[layout.owners], self.target.layout.names)
        length = max(1, _RECORDED_VALUES // layout.size)

        def of_chains(chains: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
            values = {}
            for chain, points in enumerate(chains):
                for start in range(0, len(points), length):
                    rows = points[start : start + length]
                    x = np.empty((layout.size, len(rows)))
                    x[touched] = rows.T
                    x[~touched] = rng.standard_normal((np.sum(~touched), len(rows)))
                    for name, part in record(x.T).items():
                        if name not in values:
                            shape = (len(chains), len(points), *part.shape[1:])
                            values[name] = np.empty(shape, part.dtype)
                        values[name][chain, start : start + length] = part
            return values

        return of_chains


def _touched_part(model: pm.Model) -> pm.Model:
    """Return the model without the standard normals that no other term reads."""
    terms, normals = model_terms(model), standard_normals(model)
    wanted = [x for x in terms.marginal if x.name not in normals]
    wanted += [*terms.likelihood, *(x for prior in terms.system for x in prior.potentials)]
    needed, copy = {*ancestors(wanted), *model.data_vars}, ModelCopy(model)
    if needed.isdisjoint(model.free_RVs):
        # A sampler needs something to draw.
        needed.add(model.free_RVs[0])
    for variable in model.named_vars.values():
        if variable in needed:
            copy.keep(variable)
    return copy.finish()


def _flag_overflow(evaluator: Evaluator) -> None:
    """Warn of marginal priors that have mass where floats cannot follow."""
    # So many draws show an overflow that shifts log Z by 0.01.
    shares = evaluator.draw_marginal.overflow(400, np.random.default_rng(0))
    if lost := [f"{name!r} in {share:.1%}" for name, share in shares.items() if share]:
        warn(
            f"Draws from the marginal prior overflow, or round to the edge of their support: "
            f"{', '.join(lost)} of them. Their mass cannot be counted rightly, so log Z, the "
            "evidence and prior draws may be off by as much. Make those priors less vague.",
            ModelWarning,
        )
