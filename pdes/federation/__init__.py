"""Federations: simulators that keep their own event lists, joined under HLA's time management.

A `Federation` joins *federates*, which publish and subscribe to topics through their `Port`. One is
a SimPy model, a class with the methods of `Simulator`, a `TimeStepped` object or a separate
`Program`. `Federation.build` gives an ordinary model, in which each federate is a plain-Python LP
that is never rolled back. Other LPs send to federates by a `topic_event`.
"""

from pdes.federation.adapters import Simulator, TimeStepped
from pdes.federation.federate_lp import topic_event
from pdes.federation.federation import Federation
from pdes.federation.port import Port
from pdes.federation.program_adapter import Program

__all__ = ["Federation", "Port", "Program", "Simulator", "TimeStepped", "topic_event"]
