"""What a study gives: its estimates, the `Study` that shows them, and the folder that stores it.

Only the runs' outcomes are stored. The estimates are worked out from them when a study is opened.
"""
