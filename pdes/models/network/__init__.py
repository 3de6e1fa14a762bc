"""A packet network on any graph: Poisson traffic, shortest paths and finite output queues.

Each node is a `Router` LP, and a link's delay gives it lookahead, so the model runs well in
parallel. `graph_links` turns any graph into arrays, `routing` finds the routers' rows of the table,
and `build` puts them together. `backbone` generates a graph.
"""
