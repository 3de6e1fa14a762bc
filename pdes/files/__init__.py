"""Users' files, read as people save them, with errors that name the file and line.

Each job is done once here, for every command: deciding an encoding, finding the table in a CSV
file, parsing XML and TOML within limits. Output is claimed before work begins and written
atomically, so that a kill leaves a file whole or as it was. Nothing here knows what a model is.
"""
