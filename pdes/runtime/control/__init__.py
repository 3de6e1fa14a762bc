"""What a run's ranks decide together, between their synchronisers' steps.

That is the partition and the synchroniser, `auto`'s trials and its move to one rank, and the status
that they agree on at each pause. All ranks are given the same figures, and so decide alike.
"""
