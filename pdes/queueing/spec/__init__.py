"""What a network is, as its author described it: read, checked and free of any simulation.

`schema` checks each table by itself, and `routing_graph` the rules between tables, such as where
jobs can go. An error names the table and the key. Files, the Python builder and JMT's models all
arrive here, and both theory and the simulation start from here.
"""
