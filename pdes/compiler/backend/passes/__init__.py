"""Passes over a function's bytecode and IR, which close the gaps between Numba and Python.

Some rewrite what Numba cannot read, such as a generator expression. Others raise or refuse where
Numba would silently give another answer, as for an unbound variable or a narrowed number.
"""
