"""The files of Java Modelling Tools, translated into the tables of a network file.

Whatever could change the results is either translated or refused by name.

    jsimg, jmva      a whole file of the simulator, or of the analytical solver
    sections, jmt_routing, jmt_distributions      the parts of a node
    jmt_measures     the metric that has the meaning of each measure
    what_if          a what-if analysis, as one setting and its values
"""
