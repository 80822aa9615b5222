"""Operations that give NaN where they are undefined, with a gradient of zero there."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

NAN = np.float64(np.nan)


def finite(value: TensorVariable) -> TensorVariable:
    """Tell which entries are neither infinite nor NaN."""
    # The gradient of abs(value) < inf would be 0 · sign(NaN).
    return (value > -np.inf) & (value < np.inf)


def guard(value: TensorVariable) -> TensorVariable:
    """Turn infinities into NaN, and stop the gradient at every NaN."""
    return pt.switch(finite(value), value, NAN)


def multiply(left: TensorVariable, right: TensorVariable) -> TensorVariable:
    """Multiply, so that a NaN in one factor does not reach the gradient of the other."""
    defined = finite(left) & finite(right)
    return pt.switch(defined, pt.switch(defined, left, 1.0) * pt.switch(defined, right, 1.0), NAN)


def ratio(numerator: TensorVariable, denominator: TensorVariable) -> TensorVariable:
    """Divide, with NaN where the denominator is zero or a term is not finite."""
    defined = finite(numerator) & finite(denominator) & pt.neq(denominator, 0)
    value = pt.switch(defined, numerator, 0.0) / pt.switch(defined, denominator, 1.0)
    return pt.switch(defined, value, NAN)


def square_root(value: TensorVariable) -> TensorVariable:
    """Take the square root of a sum of squares, with a gradient of zero at zero."""
    positive = (value > 0) & (value < np.inf)
    return pt.switch(positive, pt.sqrt(pt.switch(positive, value, 1.0)), guard(value))


def at_most_one(value: TensorVariable) -> TensorVariable:
    """Keep rounding from pushing a share or a correlation out of the support of its density."""
    return pt.switch(value > 1, 1.0, pt.switch(value < -1, -1.0, value))
