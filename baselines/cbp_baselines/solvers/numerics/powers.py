"""A power in plain arithmetic. A loop over it runs in SIMD lanes, which a call to the library's `pow` prevents."""

import math

import numpy as np

from cbp_gym.dynamics.compiler import inlined

_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_2 = math.log(2)
_LEAST_LOG = -700.0  # Its exponential is still a normal float.
# Taylor's coefficients, from the highest order down: of artanh(z)/z in z², and of exp.
_ARTANH_SERIES = tuple(1 / (2 * order + 1) for order in reversed(range(8)))
_EXP_SERIES = tuple(1 / math.factorial(order) for order in reversed(range(12)))


@inlined
def share_power(share: float, power: float) -> float:
    """`share^power` for a share from 0 to 1 and a positive power, to about 13 digits. It is never below 1e-305."""
    return _exp(max(power * _log(max(share, 1e-300)), _LEAST_LOG))


@inlined
def _log(number: float) -> float:
    """With `number = 2^exponent·mantissa`, the mantissa from √½ to √2, and `log(m) = 2·artanh((m − 1)/(m + 1))`."""
    bits = np.float64(number).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    tanh = float((mantissa - 1) / (mantissa + 1))
    return float(np.int32(exponent) * _LOG_2 + 2 * tanh * _polynomial(_ARTANH_SERIES, tanh * tanh))


@inlined
def _exp(number: float) -> float:
    """With `number = exponent·log(2) + rest`, and the rest as near to 0 as can be."""
    exponent = np.rint(number * (1 / _LOG_2))
    rest = number - exponent * _LOG_2
    power_of_two = np.int64((np.int32(exponent) + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float64)
    return float(power_of_two * _polynomial(_EXP_SERIES, rest))


@inlined
def _polynomial(coefficients: tuple[float, ...], point: float) -> float:
    """Horner's rule on the odd and the even orders apart, which halves the chain. Their number must be even."""
    square = point * point
    odd = coefficients[0]
    even = coefficients[1]
    for place in range(2, len(coefficients), 2):
        odd = odd * square + coefficients[place]
        even = even * square + coefficients[place + 1]
    return even + point * odd
