"""One rank: its event queue, its LPs and their undo log. It knows nothing of MPI.

A synchroniser tells the kernel how far it may run, and carries the events that it sends to other
ranks. `native` is the compiled part, which does all that is done for each event. The modules here
are its Python side: `rank` builds it and owns its memory, and `interpreter` runs the LPs that are
not compiled.
"""
