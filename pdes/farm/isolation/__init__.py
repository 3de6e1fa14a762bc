"""Making a run depend on the program, its settings, the seed and its index, and on no other run.

A worker notes the state that the user's program can reach. Before each run it puts that state back,
copies the settings, and seeds every global generator from the seed and the replication's number.
"""
