"""From a checked description to a model: its tables, its groups of LPs and their links.

`placement` gives each node the simplest LP class that can do its job. All else that differs between
nodes becomes initial values (`fields`) and shared read-only `tables`, so a new network needs no new
compiled code.
"""
