"""The secret key that a pair yields."""

import math

import polars as pl


def key_fraction(fidelity: float) -> float:
    """Bits per pair under BB84, after twirling it into a Werner state. NaN gives NaN.

    >>> [round(key_fraction(each), 6) for each in (0.83, 0.9, 0.95, 1)]
    [0.0, 0.293281, 0.578315, 1.0]
    """
    error = 2 * (1 - fidelity) / 3
    if error >= 0.5 or error <= 0:
        return float(error <= 0)
    entropy = -error * math.log2(error) - (1 - error) * math.log2(1 - error)
    return max(1 - 2 * entropy, 0.0)


def key_fractions(fidelities: pl.Expr) -> pl.Expr:
    """The same for a column.

    >>> table = pl.DataFrame({"fidelity": [0.0, 0.83, 0.9, 1.0, None]})
    >>> table.select(key_fractions(pl.col("fidelity")).round(6)).to_series().to_list()
    [0.0, 0.0, 0.293281, 1.0, None]
    """
    error = (2 * (1 - fidelities) / 3).clip(1e-300, 0.5)
    entropy = -error * error.log(2) - (1 - error) * (1 - error).log(2)
    return (1 - 2 * entropy).clip(0)
