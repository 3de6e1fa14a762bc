"""Making a run depend on the program, its settings, the seed and its index, and on no other run."""
