"""From the statistics in LPs' state to a run's metrics and time series.

Each LP sums its own observations. `columns` collects those sums from the ranks, `metrics` says
which are pooled under which name, and `moments` does the arithmetic. `sampling` reads them in the
same way while a run is paused.
"""
