"""A whole run, from its options to its result.

`run` finds ranks, and `driver` gives each a `Simulation`. That partitions the model, chooses a
synchroniser, and advances the ranks together. A few times a second they pause at GVT, to pass on
the output that has committed and to write a checkpoint if one is due.
"""
