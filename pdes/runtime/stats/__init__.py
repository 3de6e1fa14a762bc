"""From the statistics in LPs' state to a run's metrics and time series.

Each LP sums its own observations. `columns` reads those sums on a rank, `metrics` says which are
pooled under which name, `pooling` brings them together in bounded pieces, and `moments` does the
arithmetic. `sampling` reads them in the same way while a run is paused.
"""
