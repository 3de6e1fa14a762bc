"""The files of Java Modelling Tools, translated into the tables of a network file.

Whatever could change the results is either translated or refused by name.

    jsimg, jmva      a whole file of the simulator, or of the analytical solver
    jsim_model       the simulator's nodes, and where each class can go among them
    sections, jmt_routing, jmt_forks, jmt_regions, jmt_distributions      their parts
    jmt_measures     the metric that has the meaning of each measure
    asked_metrics    those metrics, their exact values and their notes, added to a model
    older_routing    a rule whose meaning JMT has changed
    first_reading    the model that release 0.1.0 made of a file, to resume what it stored
    what_if          a what-if analysis, as one setting and its values
"""
