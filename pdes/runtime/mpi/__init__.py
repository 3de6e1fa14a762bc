"""Getting MPI ranks for a run: starting them, or joining those that are running.

With `ranks=N`, `spawn` starts processes that run `rank_main`, sends them the model, and makes sure
that they end. Under `mpiexec` or `srun` they exist already, and `environment` recognises that.
Either way a run begins in `joining`. Messages between ranks belong to `pdes.sync.transports`.
"""
