"""The secret key that pairs yield under BB84: the asymptotic rate, with no loss to sifting."""

import math

import polars as pl


def key_fraction_of(error_x: float, error_z: float) -> float:
    """Bits for each pair, given the error rates of the two bases. NaN gives NaN.

    >>> [round(key_fraction_of(*errors), 6) for errors in ((0, 0), (0.1, 0), (0.12, 0.12))]
    [1.0, 0.531004, 0.0]
    """
    return max(1 - (_entropy(error_x) + _entropy(error_z)), 0.0)


def key_fraction(fidelity: float) -> float:
    """The same for a pair that is twirled into a Werner state.

    >>> [round(key_fraction(each), 6) for each in (0.83, 0.9, 0.95, 1)]
    [0.0, 0.293281, 0.578315, 1.0]
    """
    return max(1 - 2 * _entropy(2 * (1 - fidelity) / 3), 0.0)


def key_fractions_of(errors_x: pl.Expr, errors_z: pl.Expr) -> pl.Expr:
    """`key_fraction_of` for columns.

    >>> table = pl.DataFrame({"x": [0.0, 0.1, 0.12, None], "z": [0.0, 0.0, 0.12, None]})
    >>> table.select(key_fractions_of(pl.col("x"), pl.col("z")).round(6)).to_series().to_list()
    [1.0, 0.531004, 0.0, None]
    """
    return (1 - (_entropies(errors_x) + _entropies(errors_z))).clip(0)


def key_fractions(fidelities: pl.Expr) -> pl.Expr:
    """`key_fraction` for a column.

    >>> table = pl.DataFrame({"fidelity": [0.0, 0.83, 0.9, 1.0, None]})
    >>> table.select(key_fractions(pl.col("fidelity")).round(6)).to_series().to_list()
    [0.0, 0.0, 0.293281, 1.0, None]
    """
    return (1 - 2 * _entropies(2 * (1 - fidelities) / 3)).clip(0)


def _entropy(error: float) -> float:
    """The binary entropy. An error rate above a half gives no key."""
    if error >= 0.5 or error <= 0:
        return float(error > 0)
    return -error * math.log2(error) - (1 - error) * math.log2(1 - error)


def _entropies(errors: pl.Expr) -> pl.Expr:
    errors = errors.clip(1e-300, 0.5)
    return -errors * errors.log(2) - (1 - errors) * (1 - errors).log(2)


def key_fraction_for(
    error_x: float, error_z: float, error_correction: float, block_pairs: int | None
) -> float:
    """Bits for each pair, given the error rates of the two bases."""
    if math.isnan(error_x + error_z):
        return math.nan
    low, high = sorted((error_x, error_z))
    return max(1 - _entropy(high) - error_correction * _entropy(low), 0.0)
