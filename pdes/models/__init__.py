"""The built-in models, which are also the examples.

`pdes models` lists them, and `pdes.load(name)` builds one. This package also exports what they
offer for use in other models: the textbooks' random number generators, and a packet network on any
graph.
"""

from pdes.lazy import export_from_stub

__getattr__, __dir__, __all__ = export_from_stub(__name__, __file__)
