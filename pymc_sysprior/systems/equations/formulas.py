"""The list of steps that computes a model's coefficients, as `kernels.formulas` runs it."""

from collections.abc import Container, Hashable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pymc_sysprior.kernels.formulas import COEFFICIENTS, LISTED, MISSES, Program
from pymc_sysprior.kernels.runner import arithmetic as op

# A model of 500 equations takes some 100,000 operations. Definitions that use each other could make
# a short text take any number.
MAX_STEPS = 2_000_000
# The product of two residues modulo this prime fits into 64 bits.
PRIME = 2**31 - 1
# Beside the operations of arithmetic, a register may hold one of these.
_NUMBER, _PARAMETER = -1, -2
_KINKS = (op.MAXIMUM, op.MINIMUM, op.LESS, op.LESS_EQUAL, op.EQUAL, op.ABS)


class Block(NamedTuple):
    """Rows of a `Program`'s ``unknowns`` and ``jacobian``, with registers in place of slots."""

    unknowns: list[tuple]
    jacobian: list[tuple[int, int, int]]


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
        return self._step(_NUMBER, float(value), 0)

    def parameter(self, key: Hashable) -> int:
        """Return the register of a value that is given from outside."""
        return self._step(_PARAMETER, key, 0)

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
        if operation == op.POWER and right in (self.zero, self.one):
            return left if right == self.one else self.one
        if self._steps[left][0] == self._steps[right][0] == _NUMBER:
            values = np.array([self._steps[left][1], self._steps[right][1], 0.0])
            op.compute(np.array([[operation, 1.0, 2, 0, 1, 0]]), 0, values, 1)
            return self.number(values[2])
        return self._step(operation, left, right)

    def negative(self, register: int) -> int:
        """Return the register of minus another."""
        return self.apply(op.SUBTRACT, self.zero, register)

    def program(
        self,
        positions: Mapping[Hashable, int],
        numbers: Mapping[Hashable, float],
        blocks: Sequence[Block],
        entries: np.ndarray,
        listed: Sequence[int],
        misses: Sequence[int],
    ) -> Program:
        """Return what computes the ``entries`` (row, column, register) and two lists of registers.

        A parameter has one of the ``positions`` in the kernel's vector, or is one of the
        ``numbers``.
        """
        count, last = max(len(positions), 1), len(blocks) + 1
        unknowns = np.array([x for block in blocks for x in block.unknowns] or np.zeros((1, 4)))
        jacobian = np.array([x for block in blocks for x in block.jacobian] + [(0, 0, 0)])
        places = np.array(
            [(COEFFICIENTS, *x) for x in entries.tolist()]
            + [
                (result, 0, *x)
                for result, row in ((LISTED, listed), (MISSES, misses))
                for x in enumerate(row)
            ]
        )
        # A step that the search reads belongs to the last block whose unknowns it depends on.
        levels = [0] * len(self._steps)
        for level, block in enumerate(blocks, 1):
            for row in block.unknowns:
                levels[row[0]] = level
        searched = self._read_by([*unknowns[:, 1].astype(int).tolist(), *jacobian[:, 2].tolist()])
        read = searched | self._read_by([*places[:, 3].tolist()])
        slots, values, steps = np.zeros(len(self._steps), int), [0.0] * count, []
        for k in sorted(read):
            operation, left, right = self._steps[k]
            if operation == _PARAMETER and left in positions:
                slots[k] = positions[left]
                continue
            slots[k] = len(values)
            values.append(
                0.0 if operation >= 0 else left if operation == _NUMBER else numbers[left]
            )
            if operation >= 0:
                levels[k] = max(levels[left], levels[right]) if k in searched else last
                steps.append((levels[k], k, operation, left, right))
        table = np.array(sorted(steps), int).reshape(-1, 5)
        rows = np.zeros((len(table) + 1, 6))
        rows[:-1, 0], rows[:-1, 1], rows[:-1, 2:5] = table[:, 2], 1, slots[table[:, [1, 3, 4]]]
        sizes = [(0, 0), (0, 0), *((len(x.unknowns), len(x.jacobian)) for x in blocks), (0, 0)]
        starts = np.c_[np.searchsorted(table[:, 0], range(last + 2)), np.cumsum(sizes, axis=0)]
        unknowns[:, :2] = slots[unknowns[:, :2].astype(int)]
        jacobian[:, 2], places[:, 3] = slots[jacobian[:, 2]], slots[places[:, 3]]
        tables = ([values], rows, starts, unknowns, jacobian, places)
        return Program(*(np.array(x, float) for x in tables))

    def evaluate(self, numbers: Mapping[Hashable, float]) -> np.ndarray:
        """Return all registers, with NaN for those that read a parameter without a number."""
        values = [
            x if kind == _NUMBER else numbers.get(x, np.nan) if kind < 0 else 0.0
            for kind, x, _ in self._steps
        ]
        steps = [(kind, 1, k, a, b, 0) for k, (kind, a, b) in enumerate(self._steps) if kind >= 0]
        op.compute(np.array(steps, float).reshape(-1, 6), 0, found := np.array(values), 1)
        return found

    def has_kink(self, registers: list[int], unknown: Container[Hashable]) -> bool:
        """Tell whether registers compare or cap one of some parameters, as ``min(rho, 1)`` does."""
        kinks = [k for k in self._read_by(registers) if self._steps[k][0] in _KINKS]
        read = (self._steps[k] for k in self._read_by(kinks))
        return any(kind == _PARAMETER and key in unknown for kind, key, _ in read)

    def _read_by(self, pending: list[int]) -> set[int]:
        """Return some registers and all that they are computed from."""
        found = set()
        while pending:
            if (k := pending.pop()) not in found:
                found.add(k)
                pending += self._steps[k][1:] if self._steps[k][0] >= 0 else ()
        return found

    def residues(self, rng: np.random.Generator, numbers: Mapping[Hashable, float]) -> list[int]:
        """Return the registers in exact arithmetic modulo `PRIME`, to test algebraic identities.

        Each parameter that is not among the ``numbers``, and each result of a function, is an
        unknown with a random residue. A polynomial in them that is not identically zero vanishes
        with a chance of its degree over `PRIME` (the Schwartz–Zippel lemma).
        """
        values = rng.integers(1, PRIME, len(self._steps)).tolist()
        for k, (operation, left, right) in enumerate(self._steps):
            if operation == _PARAMETER and np.isfinite(numbers.get(left, np.nan)):
                operation, left = _NUMBER, numbers[left]
            if operation == _NUMBER:
                # The text's 0.1 or 1/3 is meant, and not its rounded value.
                simple = Fraction(left).limit_denominator(10**8)
                exact = simple if abs(simple - left) <= 1e-15 * abs(left) else Fraction(left)
                values[k] = exact.numerator * pow(exact.denominator, PRIME - 2, PRIME) % PRIME
            elif operation in (op.ADD, op.SUBTRACT):
                sign = 1 if operation == op.ADD else -1
                values[k] = (values[left] + sign * values[right]) % PRIME
            elif operation in (op.MULTIPLY, op.DIVIDE) and values[right]:
                power = 1 if operation == op.MULTIPLY else -1
                values[k] = values[left] * pow(values[right], power, PRIME) % PRIME
            elif operation == op.MULTIPLY:
                values[k] = 0
        return values
