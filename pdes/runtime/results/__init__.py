"""What a run leaves: its `Result`, in memory and on disk.

Logs and records flow out during the run, as their events commit (`committed_output`). At the end,
`assembly` joins the ranks' final state and engine statistics into a `Result`. `result_store` keeps
that as JSON and Parquet, which open without the model.
"""
