"""How annotated classes become raw memory, and values become words.

`shapes` gives each annotation a layout, and `memory` has the structs that are laid out by it.
Compiled code and Python work on the same bytes, which is why the two give one answer. The other
modules pack, hash and name values for events, digests and stored data. A modeller needs none of it.
"""
