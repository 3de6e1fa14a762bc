"""The `pdes` command: flags in, a call of the library, and its result as text or JSON.

Results go to standard output and all else to standard error. `main` lists the commands, and turns
an error into a message and an exit status. Commands import what they need when they run, so that
help is instant.
"""
