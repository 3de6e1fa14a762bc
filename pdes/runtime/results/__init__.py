"""What a run leaves: its `Result`, in memory and on disk.

Logs and records flow out during the run, as their events commit (`committed_output`). At the end,
`assembly` makes a `Result`, whose `tables` and `records` ask the ranks or read their `parts` only
when they are wanted. `result_store` describes those in a manifest, which opens without the model.
"""
