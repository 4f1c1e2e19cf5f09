"""What a link's attempt gives: its chance of a herald, and the state of the heralded pair.

Each node sends a photon to a station between them. Its two detectors do not count photons, the
optical phase is stable, and the state is twirled to its Bell-diagonal form. Every function takes
numbers or arrays: `a` and `b` are the chances that the two nodes' photons are detected, `dark` is
the chance of a false click in each detector, and `visibility` is the photons' Hong–Ou–Mandel
visibility.
"""

from typing import Any

Heralded = tuple[Any, ...]
"""An attempt's chance, and the x and z of its pair's state, in which y equals x."""


def double_click(a: Any, b: Any, visibility: Any, dark: Any) -> Heralded:
    """Both nodes always send a photon, and a herald takes two clicks.

    >>> double_click(0.5, 0.5, 0.9, 0)
    (0.125, 0.9, 1.0)
    """
    true = a * b / 2
    bunched = true * (1 + visibility) * dark  # Both photons reach one detector.
    missing = 2 * dark * (a + b - 2 * a * b) + 4 * dark**2 * (1 - a) * (1 - b)
    total = true + bunched + missing
    return _heralded((1 - dark) ** 2, total, x=true * visibility, z=true - bunched)


def single_click(a: Any, b: Any, visibility: Any, dark: Any, bright: Any) -> Heralded:
    """Each node sends a photon with the chance `bright`, and a herald takes one click."""

    def click(photon: Any) -> Any:
        return photon + 2 * dark * (1 - photon)

    one_bright = bright * (1 - bright) * (click(a) + click(b))
    coherence = bright * (1 - bright) * (visibility * a * b) ** 0.5
    both_bright = bright**2 * (click(a + b - a * b) - a * b * (1 - visibility) / 2)
    wrong = both_bright + 2 * dark * (1 - bright) ** 2
    return _heralded(1 - dark, one_bright + wrong, x=2 * coherence, z=one_bright - wrong)


def _heralded(quiet: Any, total: Any, x: Any, z: Any) -> Heralded:
    """`quiet` is the chance that no false click spoils the herald. `total` normalizes x and z."""
    never = total == 0  # Such a link's state is moot, and is taken to be perfect.
    return quiet * total, (x + never) / (total + never), (z + never) / (total + never)
