"""How bytes get from one rank to another.

A synchroniser sees only the `protocol`, so the same code runs over `mpi` and over `in_process`. The
second simulates a network in one process, on virtual clocks. That lets tests choose the timing of
messages, and lets an overhead study predict ranks that are not there.
"""
