"""What a modeller writes with: LPs, models, containers, statistics and random streams.

An LP is a class whose annotated fields are its whole state, and whose events are methods. A handler
reaches the rest of the simulation only through its `Context`. Since the engine thus knows all state
and all effects, it can compile a handler, undo it, checkpoint it and run it on any rank.
Containers, statistics and streams are fields like any other, written in the same Python as
handlers. `structs` has the machinery beneath.
"""
