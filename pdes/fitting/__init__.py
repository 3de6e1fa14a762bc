"""Input modelling: which distribution, with which parameters, describes some observations.

Each of the `families` is fitted to the `observations`, and `ranking` orders and tests the fits.
Families have the names and parameters of a random stream's methods, so the best fit is text that
can go straight into a model.
"""
