"""Logarithm, exponential and power with the same bits on every CPU, compiled or interpreted.

The C library's versions differ in the last place from one machine to the next, and that is enough
to reorder events. These use only the operations that IEEE 754 defines exactly. `log` and `exp`
are within one unit in the last place; `power` loses about |exponent * log(base)| units more.
"""

import math

from pdes.model.structs.memory import bits_of, float_of

# log 2, split so that a whole multiple of the first part is exact.
_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10
_MANTISSA_BITS = 52
_BIAS = 1023
_SMALLEST_NORMAL = 2.2250738585072014e-308


def _two_to(exponent: int) -> float:
    return float_of((exponent + _BIAS) << _MANTISSA_BITS)


def log(x: float) -> float:
    """Return the natural logarithm.

    Args:
        x: A number above 0.
    """
    if not x > 0.0:
        raise ValueError(f"log needs a positive number, not {x}")
    if x == math.inf:
        return x
    twos = 0
    if x < _SMALLEST_NORMAL:
        x, twos = x * _two_to(54), -54
    bits = bits_of(x)
    twos += (bits >> _MANTISSA_BITS) - _BIAS
    mantissa = float_of(bits & ((1 << _MANTISSA_BITS) - 1) | _BIAS << _MANTISSA_BITS)
    if mantissa > 1.4142135623730951:
        mantissa, twos = mantissa * 0.5, twos + 1
    # log(1 + f) = 2 atanh(s), arranged so that the series only corrects an exact leading term.
    f = mantissa - 1.0
    s = f / (2.0 + f)
    z = s * s
    tail = 2 / 13 + z * (2 / 15 + z * (2 / 17 + z * (2 / 19 + z * (2 / 21 + z * (2 / 23)))))
    series = z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9 + z * (2 / 11 + z * tail)))))
    half_square = 0.5 * f * f
    return twos * _LOG2_HIGH + (f - (half_square - (s * (half_square + series) + twos * _LOG2_LOW)))


def exp(x: float) -> float:
    """Return a power of e: infinity if it is too large, and 0 if too small.

    Args:
        x: The exponent.
    """
    if x != x:
        return x
    if x > 709.782712893384:
        return math.inf
    if x < -745.2:
        return 0.0
    twos = math.floor(x * 1.4426950408889634 + 0.5)
    high, low = x - twos * _LOG2_HIGH, twos * _LOG2_LOW
    r = high - low
    tail = 1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600 + r * (1 / 6227020800)))
    tail = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * tail)))
    series = r * r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * tail))))
    return (1.0 + (high + (series - low))) * _two_to(twos // 2) * _two_to(twos - twos // 2)


def power(base: float, exponent: float) -> float:
    """Return `base ** exponent`.

    Args:
        base: A number that is not negative.
        exponent: Any number, though not a negative one for the base 0.
    """
    if base == 0.0 and exponent >= 0.0:
        return 1.0 if exponent == 0.0 else 0.0
    return exp(exponent * log(base))
