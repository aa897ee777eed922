"""Confirmation: estimate an answer, and test its constraints, on runs that did not choose it.

A search selects the point that looked best, so its own estimate there is optimistic (selection
bias). It also ends close to its constraints, where no test can tell on which side it lies.

    answer      what `solve` reports, beside the start
    decision    the sequential procedure: test, add runs, or move
    aiming      the safety margin and the sample size, by `power` analysis and `moves`
    neighbours  the screening of cheaper settings
    testing     the streams and looks of each test, at the levels of `spending`
    runs        one point's estimates and `verdicts`
"""
