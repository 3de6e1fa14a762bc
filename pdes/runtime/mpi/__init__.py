"""Getting MPI ranks for a run: starting them, or joining those that are running.

With `ranks=N`, `spawn` sends the model to processes that run `rank_main`. `rank_processes` starts
those with mpiexec, and `forked_ranks` forks them from the command; both make sure that they end.
Under `mpiexec` or `srun` they exist already, and `environment` recognises that. Either way a run
begins in `joining`. Messages between ranks belong to `pdes.sync.transports`.
"""
