"""The systems that a simulation course teaches first.

Those that are queueing networks are TOML files, which show the format at work. The others are small
LP classes to copy from. `by_hand` takes its times as data, so that its trace can be compared with a
table worked on paper.
"""
