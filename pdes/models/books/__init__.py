"""The programs of two textbooks, drawing from the books' generators and giving their digits.

The books are Leemis and Park's *Discrete-Event Simulation: A First Course* and Law's *Simulation
Modeling and Analysis*. A model draws in the same order as its C program, so its output can be
checked against that program's. With its seed or stream set to 0 it draws from pdes's streams, and
can be replicated.
"""
