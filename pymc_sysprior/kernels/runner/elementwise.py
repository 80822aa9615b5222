"""PyTensor's elementwise operations, in terms of the runner's arithmetic.

Slots hold floats. A boolean is 0 or 1, an integer is exact up to 2⁵³, and what PyTensor would round
to single precision keeps its full precision.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_sysprior.kernels.runner import arithmetic as code
from pymc_sysprior.kernels.runner.tape import Slots, Tape


def switch(tape: Tape, condition: Any, yes: Any, no: Any) -> Any:
    """Choose elements. A condition that is a constant leaves no step behind."""
    if isinstance(condition, Slots):
        return tape.apply(code.SWITCH, condition, yes, no)
    if np.ndim(condition) == 0:
        return yes if condition else no
    return tape.join(lambda branches: np.where(condition, *branches), [yes, no])


def is_true(tape: Tape, x: Any) -> Slots:
    """Return 1 where a number is not zero."""
    return 1 - tape.apply(code.EQUAL, x, 0)


def _step(operation: int) -> Callable[..., Slots]:
    return lambda tape, *operands: tape.apply(operation, *operands)


def _fold(operation: int) -> Callable[..., Slots]:
    def fold(tape: Tape, *operands: Any) -> Slots:
        # The small operands come first, so that few steps have the full length.
        return functools.reduce(
            functools.partial(tape.apply, operation), sorted(operands, key=np.size)
        )

    return fold


def _power(tape: Tape, x: Any, exponent: Any) -> Slots:
    if not isinstance(exponent, Slots) and exponent.size == 1 and exponent.item() == 2:
        return x * x
    return tape.apply(code.POWER, x, exponent)


def _truncate(tape: Tape, x: Slots) -> Slots:
    return switch(tape, x < 0, -tape.apply(code.FLOOR, -x), tape.apply(code.FLOOR, x))


def _log1mexp(tape: Tape, x: Slots) -> Slots:
    far = tape.apply(code.LOG1P, -tape.apply(code.EXP, x))
    return switch(tape, x < -math.log(2), far, tape.apply(code.LOG, -tape.apply(code.EXPM1, x)))


_SAME_NAME = (
    "Abs Sqrt Exp Expm1 Log Log1p Sigmoid Softplus Sin Cos Tan Tanh ArcSin ArcCos ArcTan2 Floor "
    "Erf Erfc Erfcx Erfinv Erfcinv GammaLn"
)
# Operations that cannot leave the range of their operands, and so suit any real type.
_CHOOSING: dict[str, Callable[..., Any]] = {
    "Identity": lambda tape, x: x,
    "Second": lambda tape, x, y: y,
    "Switch": switch,
    "Maximum": _fold(code.MAXIMUM),
    "Minimum": _fold(code.MINIMUM),
    "Clip": lambda tape, x, low, high: switch(tape, x < low, low, switch(tape, x > high, high, x)),
    "Sign": lambda tape, x: switch(tape, tape.apply(code.EQUAL, x, x), (x > 0) - (x < 0), x),
}
_NUMERIC = _CHOOSING | {name: _step(getattr(code, name.upper())) for name in _SAME_NAME.split()}
_NUMERIC |= {
    "Add": _fold(code.ADD),
    "Mul": _fold(code.MULTIPLY),
    "Sub": _step(code.SUBTRACT),
    "TrueDiv": _step(code.DIVIDE),
    "RoundHalfToEven": _step(code.ROUND),
    "Pow": _power,
    "Trunc": _truncate,
    "Log1mexp": _log1mexp,
    "Neg": lambda tape, x: -x,
    "Sqr": lambda tape, x: x * x,
    "Reciprocal": lambda tape, x: 1 / x,
    "Ceil": lambda tape, x: -tape.apply(code.FLOOR, -x),
    "ArcTan": lambda tape, x: tape.apply(code.ARCTAN2, x, 1),
    "ArcTanh": lambda tape, x: (tape.apply(code.LOG1P, x) - tape.apply(code.LOG1P, -x)) / 2,
    "Log2": lambda tape, x: tape.apply(code.LOG, x) / math.log(2),
    "Log10": lambda tape, x: tape.apply(code.LOG, x) / math.log(10),
    "Exp2": lambda tape, x: tape.apply(code.POWER, 2, x),
}
_LOGICAL = _CHOOSING | {
    "LT": lambda tape, x, y: x < y,
    "GT": lambda tape, x, y: x > y,
    "LE": lambda tape, x, y: x <= y,
    "GE": lambda tape, x, y: x >= y,
    "EQ": _step(code.EQUAL),
    "NEQ": lambda tape, x, y: 1 - tape.apply(code.EQUAL, x, y),
    "XOR": lambda tape, x, y: 1 - tape.apply(code.EQUAL, x, y),
    "IsNan": lambda tape, x: 1 - tape.apply(code.EQUAL, x, x),
    "IsInf": lambda tape, x: tape.apply(code.EQUAL, tape.apply(code.ABS, x), np.inf),
    "Invert": lambda tape, x: 1 - x,
    **dict.fromkeys(["AND", "Mul"], _fold(code.MULTIPLY)),
    **dict.fromkeys(["OR", "Add"], _fold(code.MAXIMUM)),
}


def elementwise(tape: Tape, node: Apply, *inputs: Any) -> Any:
    """Write an Elemwise node, or an operation on scalars, as steps."""
    name, dtype = type(getattr(node.op, "scalar_op", node.op)).__name__, node.outputs[0].dtype
    # Arithmetic on shorter integers wraps around, and is left to PyTensor.
    is_wide = dtype in ("float64", "float32", "int64", "int32")
    if name == "Cast":
        [x], source = inputs, node.inputs[0].dtype
        if np.can_cast(source, dtype) or dtype in ("float64", "float32"):
            return x
        if is_wide or dtype == "bool":
            return _truncate(tape, x) if is_wide else is_true(tape, x)
    rule: Any = (_LOGICAL if dtype == "bool" else _NUMERIC if is_wide else _CHOOSING).get(name)
    if rule is None:
        raise NotImplementedError
    result = rule(tape, *inputs)
    shape = np.broadcast_shapes(*{x.shape for x in inputs})
    return (
        result if result.shape == shape else tape.slots(result).rearranged(np.broadcast_to, shape)
    )
