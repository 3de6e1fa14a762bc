"""The compiled kernel: all that is done for each event.

`event_loop` takes the earliest event from the `calendar_queue` and calls its handler, which sends
and cancels through `services`. Events for other ranks wait in `channels`. Under Time Warp, the
`undo_log` keeps what each event overwrites, until `rollback` restores it or GVT passes it. It is
all Python structs, compiled as handlers are, so it makes no Python objects.
"""
