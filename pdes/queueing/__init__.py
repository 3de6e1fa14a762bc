"""Queueing networks without a handler: describe stations and routes, and get a model.

spec/     the description, and every check of it
theory/   exact results
lps/      the LP classes
build/    from the one to the other
monitor/  the checks during a run
audit     the checks after a run
"""

from pdes.queueing.network import Network

__all__ = ["Network"]
