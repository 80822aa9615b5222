"""The list of steps that computes a model's coefficients, as `kernels.formulas` runs it."""

from collections.abc import Callable, Hashable
from fractions import Fraction

import numpy as np

from pymc_sysprior.kernels import formulas as op

# A model of 500 equations takes some 20,000 steps. Definitions that use each other could make a
# short text take any number.
MAX_STEPS = 500_000
# The product of two residues modulo this prime fits into 64 bits.
PRIME = 2**31 - 1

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

    def count(self, operations: int) -> None:
        """Note work that a text causes, and refuse too much of it."""
        self._requests += operations
        if self._requests > MAX_STEPS:
            raise FormulaError(f"The coefficients take more than {MAX_STEPS:,} operations.")

    def apply(self, operation: int, *operands: int) -> int:
        """Return the register of an operation on one or two registers."""
        self.count(1)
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

    def residues(self, rng: np.random.Generator) -> list[int]:
        """Return the registers in exact arithmetic modulo `PRIME`, to test algebraic identities.

        Each parameter, and each result of a function, is an unknown with a random residue. A
        polynomial in them that is not identically zero vanishes with a chance of its degree over
        `PRIME` (the Schwartz–Zippel lemma).
        """
        values = rng.integers(1, PRIME, len(self._steps)).tolist()
        for k, (operation, left, right) in enumerate(self._steps):
            if operation == op.NUMBER:
                # The text's 0.1 or 1/3 is meant, and not its rounded value.
                simple = Fraction(left).limit_denominator(10**8)
                exact = simple if abs(simple - left) <= 1e-15 * abs(left) else Fraction(left)
                values[k] = exact.numerator * pow(exact.denominator, -1, PRIME) % PRIME
            elif operation in (op.ADD, op.SUBTRACT):
                sign = 1 if operation == op.ADD else -1
                values[k] = (values[left] + sign * values[right]) % PRIME
            elif operation in (op.MULTIPLY, op.DIVIDE) and values[right]:
                power = 1 if operation == op.MULTIPLY else -1
                values[k] = values[left] * pow(values[right], power, PRIME) % PRIME
            elif operation == op.MULTIPLY:
                values[k] = 0
        return values
