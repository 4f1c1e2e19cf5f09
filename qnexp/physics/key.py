"""The secret key that pairs yield under BB84."""

import math
from functools import lru_cache

_SECRECY, _CORRECTNESS = 1e-10, 1e-15


def key_fraction(
    error_x: float, error_z: float, error_correction: float, block_pairs: int | None = None
) -> float:
    """Secret bits for each pair. The key is read in the basis that has fewer errors.

    Args:
        error_x, error_z: The pairs' mean error rates in the two bases. NaN gives NaN.
        error_correction: What correcting the errors reveals, over the Shannon limit.
        block_pairs: The pairs of one block. None is the limit of long blocks, in which hardly any
            pair is lost to sifting.

    >>> [round(key_fraction(*errors, 1), 6) for errors in ((0, 0), (0.1, 0), (0.12, 0.12))]
    [1.0, 0.531004, 0.0]
    """
    if math.isnan(error_x + error_z):
        return math.nan
    low, high = sorted((error_x, error_z))
    fraction = max(1 - entropy(high) - error_correction * entropy(low), 0.0)
    if block_pairs is None or not fraction:
        return fraction
    return _most_bits(block_pairs, low, high, error_correction) / block_pairs


def block_bits(
    key_bits: float, test_bits: float, low: float, high: float, error_correction: float
) -> float:
    """The secret bits of one block, by the bound of Tomamichel, Lim, Gisin and Renner.

    The key bits have the error rate `low`, and the test bits `high`. The result may be negative.

    >>> int(block_bits(10**6, 10**5, 0.02, 0.02, 1.1))
    618856
    """
    n, k = key_bits, test_bits
    margin = math.sqrt((n + k) / (n * k) * (k + 1) / k * math.log(4 / _SECRECY))
    fraction = 1 - entropy(high + margin) - error_correction * entropy(low)
    return n * fraction - math.log2(2 / (_SECRECY * _CORRECTNESS))


@lru_cache(2**12)
def _most_bits(pairs: int, low: float, high: float, error_correction: float) -> float:
    """With the best share of test bits. Sifting leaves n and k bits of (√n + √k)² pairs."""

    def bits(share: float) -> float:
        return block_bits(pairs * (1 - share) ** 2, pairs * share**2, low, high, error_correction)

    best, step = 0.5, 1.2
    for steps in (range(-50, 1), range(-5, 6), range(-5, 6)):  # Ever finer grids around the best.
        best = max((min(best * step**each, 0.5) for each in steps), key=bits)
        step **= 1 / 5
    return max(bits(best), 0.0)


def entropy(error: float) -> float:
    """The binary entropy, in bits. An error rate above a half counts as a half."""
    if error >= 0.5 or error <= 0:
        return float(error > 0)
    return -error * math.log2(error) - (1 - error) * math.log2(1 - error)
