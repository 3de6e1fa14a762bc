"""From a process's generator to a *step*: a plain function that runs it from one wait to the next.

`flow` turns the source into blocks, and `liveness` finds the variables that outlast each wait.
`steps` then writes the function, in one of two dialects. That for Python keeps a frame as a list,
and has real exceptions. That for the compiler keeps a frame as words, and has only `Interrupt`,
which it handles by jumps. A sub-process has a step and a frame of its own.
"""
