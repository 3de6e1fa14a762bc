"""How a job, and the user's program with it, reaches a rank or a Dask worker.

`serialize` packs the user's modules as they are in memory, and `received` rebuilds them in the
other process, so that the program runs there as it would here.
"""
