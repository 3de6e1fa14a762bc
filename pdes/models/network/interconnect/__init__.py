"""Interconnects and datacentre networks: computed routes, traffic patterns and flows.

The compiled part is `fabric_router`, with a rule for each topology in `route_rules`, the choice of
destinations in `patterns`, and the transport in `flows`. A `Fabric` describes a topology by
functions of ids; `torus`, `fat_tree`, `dragonfly` and `any_graph` each have one. `fabric_model`
joins a fabric to its `Traffic`.
"""
