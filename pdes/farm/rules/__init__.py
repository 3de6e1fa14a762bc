"""When a study has run enough: at a precision, or once the best setting is found.

A rule takes outcomes in the order of replications, whatever order they arrive in, so where it stops
does not depend on the workers.
"""
