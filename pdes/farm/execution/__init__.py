"""Getting a study's runs done, in this process or on a Dask cluster.

A `Job` turns (setting, replication) into an outcome, the same on any worker, so a run that is lost
can simply be done again. The `dispatcher` asks the stopping rule which runs it still wants, and
sends them in chunks to a pool from `executors`.
"""
