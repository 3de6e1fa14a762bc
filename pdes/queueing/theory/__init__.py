"""Exact steady-state results, for whichever stations of a network have them.

The `traffic` equations give each station's flow, and `solver` decides which formula holds there:
one for a single station, or product form for a closed network. Where none holds, it gives the
reason and no figure, never an approximation.
"""

from pdes.queueing.theory.solver import Theory

__all__ = ["Theory"]
