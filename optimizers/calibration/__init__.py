"""Calibration by the method of simulated moments (McFadden, 1989).

The variables are fitted by weighted least squares, so that the model's mean outputs match observed
figures. `search` emulates those means, and finds where they match. Fresh runs there then fix the
emulator's level, and `inference` draws the intervals and the test of fit from the result.

    figure      one observed number, with its standard error
    chi-square  the sum of squared residuals, each in units of the data's and simulation's errors
    particle    the fit to a random perturbation of the figures. Many map what is plausible.
"""
