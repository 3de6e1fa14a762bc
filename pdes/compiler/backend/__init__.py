"""Numba's pipeline, extended with structs, and the linking of its output into one object file.

`pipeline` compiles a function for the types of a call, and so each function that it calls. `passes`
prepare its code, `overloads` give operations on structs their meaning, and `link` optimises the
whole. Compiled code must do what Python would, or be refused with the line and the cause
(`diagnostics`).
"""
