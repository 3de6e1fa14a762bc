"""Exact steady-state results, for whichever stations of a network have them."""

from pdes.queueing.theory.solver import Theory

__all__ = ["Theory"]
