"""From the MODEL of a command line to a model.

Every form of MODEL becomes a `Source`: something that builds the model from named settings. A
source holds all that it read, so it can be pickled and sent to a machine that lacks the files.
"""
