"""Output analysis: arrays in, numbers out. Nothing here runs a model.

Independent replications give an interval directly (`intervals`). The observations of one long run
are correlated and begin far from the steady state, so `warmup` finds where they settle and
`batches` groups them until the means are nearly independent. `selection` chooses the best of
several settings.
"""
