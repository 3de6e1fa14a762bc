"""Checkpoints: all committed state, pending events and output, at one simulated time.

Each rank writes a `state_file` of its own LPs. Then `description` replaces `checkpoint.json` in one
step, so a kill at any moment leaves the previous checkpoint whole. State is stored by LP, so any
number of ranks can read it. `checkpointer` decides when, and keeps the ranks in step.
"""
