"""The LPs of a queueing network.

    Node            takes plain jobs, and holds the tables of distributions and routes
      Fcfs          the plain station: two events a visit and nothing else
      Sender        routes jobs that carry more
        Source, Fork, Join
        Station     admits, turns away and measures jobs
          Served    gives each a server, by a `Line` and a `Pool`
          Shared    serves them all at once

Every further feature, such as blocking, breakdowns or batches, is a subclass of one of these in a
file of its own. `composition` joins those that a network uses into one class for each kind of
node, so nothing else is compiled. What differs between two stations of a network is data.
"""
