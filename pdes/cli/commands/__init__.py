"""The commands, each a function whose parameters are its flags.

A command does no work that Python users would miss: it calls the public function that it is named
after, and shows the result. To add one, write it here and list it in `pdes.cli.main`.
"""
