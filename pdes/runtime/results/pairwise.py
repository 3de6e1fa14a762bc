"""Summing a long column a piece at a time, to the bits that NumPy gives for the whole."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

PIECE_LPS = 2**17
_UNROLLED = 8


def fold(lps: range, of_piece: Callable[[range], T], join: Callable[[T, T], T]) -> T:
    """Combine the values of bounded pieces, cut and joined as NumPy's pairwise sum would."""
    if len(lps) <= PIECE_LPS:
        return of_piece(lps)
    half = len(lps) // 2 - len(lps) // 2 % _UNROLLED
    return join(fold(lps[:half], of_piece, join), fold(lps[half:], of_piece, join))
