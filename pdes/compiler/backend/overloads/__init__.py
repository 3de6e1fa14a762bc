"""What operators, built-in functions and pdes's primitives mean in compiled code.

An operation on a struct is compiled from the class's own Python method, so there is one definition
for both ways of running. Only what cannot be written in Python, such as reading memory, has a
second one here.
"""
