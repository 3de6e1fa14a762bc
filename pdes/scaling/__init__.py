"""Overhead studies: how a model's run scales with ranks under each synchroniser, and why.

`measurement` times each way of running the model in rounds, against the sequential kernel, and
`diagnosis` names the phase that costs most. For more ranks than there are cores, `calibration`
measures the cost of each operation, with `stopwatch` and `ping_pong`, and `prediction` runs the
real synchronisers on virtual clocks that are charged those costs.
"""
