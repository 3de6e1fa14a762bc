"""Batch means: a steady-state estimate from one long run, which pays for one warm-up.

`long_run` advances a simulation in steps, and between them `readings` takes each metric's sum and
weight so far. Their differences are the batches, which `pdes.analysis` judges until the interval is
narrow enough or the budget is spent.
"""
