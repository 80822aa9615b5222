"""The list of steps that computes a model's coefficients, as `kernels.formulas` runs it."""

from collections.abc import Callable, Hashable

import numpy as np

from pymc_sysprior.kernels import formulas as op

# A model of 500 equations takes some 20,000 steps. Definitions that use each other could make a
# short text take any number.
MAX_STEPS = 500_000

_NUMPY: dict[int, Callable[..., np.ndarray]] = {
    op.ADD: np.add,
    op.SUBTRACT: np.subtract,
    op.MULTIPLY: np.multiply,
    op.DIVIDE: np.divide,
    op.POWER: np.power,
    op.EXP: np.exp,
    op.LOG: np.log,
    op.SQRT: np.sqrt,
    op.SIN: np.sin,
    op.COS: np.cos,
    op.ABS: np.abs,
}


class FormulaError(ArithmeticError):
    """A step cannot be added. The caller knows where in the text it stands."""


class Formulas:
    """Steps, each of which sets one register. Equal steps share theirs, and numbers are folded."""

    def __init__(self) -> None:
        self._steps: list[tuple] = []
        self._registers: dict[tuple, int] = {}
        self._requests = 0
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def _step(self, *step: Hashable) -> int:
        if step not in self._registers:
            self._registers[step] = len(self._steps)
            self._steps.append(step)
        return self._registers[step]

    def number(self, value: float) -> int:
        """Return the register of a number in the text."""
        if not np.isfinite(value):
            raise FormulaError(f"This comes to {value}, which is not a finite number.")
        return self._step(op.NUMBER, float(value), 0)

    def parameter(self, key: Hashable) -> int:
        """Return the register of a value that is given from outside."""
        return self._step(op.PARAMETER, key, 0)

    def apply(self, operation: int, *operands: int) -> int:
        """Return the register of an operation on one or two registers."""
        self._requests += 1
        if self._requests > MAX_STEPS:
            raise FormulaError(f"The coefficients take more than {MAX_STEPS:,} operations.")
        left, right = operands[0], operands[-1]
        if operation == op.DIVIDE and right == self.zero:
            raise FormulaError("This divides by zero.")
        if operation in (op.ADD, op.SUBTRACT) and right == self.zero:
            return left
        if operation in (op.MULTIPLY, op.DIVIDE) and (right == self.one or left == self.zero):
            return left
        if (operation, left) in ((op.ADD, self.zero), (op.MULTIPLY, self.one)):
            return right
        if (operation, right) in ((op.MULTIPLY, self.zero), (op.SUBTRACT, left)):
            return self.zero
        if self._steps[left][0] == self._steps[right][0] == op.NUMBER:
            with np.errstate(all="ignore"):
                return self.number(float(_NUMPY[operation](*(self._steps[x][1] for x in operands))))
        return self._step(operation, left, right)

    def steps(self, loads: dict[Hashable, tuple[int, float]]) -> np.ndarray:
        """Return the steps for the kernel, given the one that loads each parameter."""
        rows = [(*loads[a], 0) if x == op.PARAMETER else (x, a, b) for x, a, b in self._steps]
        return np.array(rows, dtype=float)

    def probe(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return the registers at arbitrary parameters, ``(register, count)``.

        What vanishes at all of them vanishes everywhere. A step that is undefined at such a point,
        or far from 1 in size because it is a power, gets an arbitrary value too.
        """
        values = rng.uniform(0.2, 0.9, (len(self._steps), count))
        with np.errstate(all="ignore"):
            for row, (operation, left, right) in zip(values, self._steps, strict=True):
                if operation == op.NUMBER:
                    row[:] = left
                elif operation != op.PARAMETER:
                    operands = [values[left], values[right]][: 1 + (operation <= op.POWER)]
                    result = _NUMPY[operation](*operands)
                    limit = 10.0 if operation in (op.POWER, op.EXP) else np.inf
                    np.copyto(row, result, where=(result == 0) & (limit == np.inf))
                    np.copyto(row, result, where=np.abs(np.log(np.abs(result))) < limit)
        return values
