"""Sensitivity analysis: which inputs drive a model's mean outputs, over given ranges.

`tornado` moves one input at a time from a base. `morris` does so from many places, to screen a long
list cheaply. `sobol` splits the variance among the inputs, with their interactions (Saltelli and
others, 2008, "Global Sensitivity Analysis: The Primer"). Each is a `Design`: it lays out blocks of
calls, and later analyses however many blocks were finished.

    input       one number or choice that varies: a variable, or one entry of an array
    response    one number that is looked at: an output, or one entry of an array
"""
