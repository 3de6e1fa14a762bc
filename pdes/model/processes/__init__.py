"""What processes wait for, and the scheduler that runs them within one LP.

A process is a generator in its source only. The compiler lowers it to a function that runs from one
wait to the next, and keeps its place and its variables in the LP's state. So it rolls back, moves
and is checkpointed like any field.

`resources` and `waits` are what a modeller sees. The rest is the scheduler, which is compiled once
for all models and knows values only by the numbers of the boxes that hold them.
"""
