"""Diagnostics for a function of means that is, or may be, taken one replication at a time.

E[(Y − c)²] = (E[Y] − c)² + Var[Y]. So whatever minimizes the left side also shrinks the variance,
and stops short of the setting whose mean is c.
"""

from collections.abc import Sequence

from desim.diagnostics import Diagnostic
from optimizers.problem.expressions import Expression

CALLS_PER_VARIABLE = 40  # the fewest with which a search models the means


def noisy_distances(expressions: Sequence[Expression], noisy: set[str]) -> list[Diagnostic]:
    """For each that squares a difference in one of the `noisy` outputs, or drops its sign."""
    found = []
    for expression in expressions:
        names = sorted({name for each in expression.distances() for name in each.names & noisy})
        if names:
            name = names[0] if names[0].isidentifier() else repr(names[0])
            text = (
                f'"{expression.text}" measures a distance in each replication, so it counts the '
                f'noise of "{names[0]}" as well as how far its mean is off. To match the mean, '
                f"write expected({name}) for {name}, or use optimizers.calibrate. If the noise "
                "is meant to count, put expected(...) around the whole distance."
            )
            found.append(Diagnostic("noisy_distance", text, names[0]))
    return found


def unmodelled_means(expressions: Sequence[Expression], noisy: set[str]) -> list[Diagnostic]:
    """For a search that had no model of the means, if their noise can bias any expression."""
    text = (
        'The search judged "{}" from a few replications at each setting, whose noise biases a '
        "function of means. The estimates hold, but the settings may be far from the best. "
        'solve with method="auto" allows for that, given finite ranges, {} calls for each '
        "variable, and no output that is nonlinear outside expected(...)."
    )
    return [
        Diagnostic("unmodelled_means", text.format(each.text, CALLS_PER_VARIABLE))
        for each in expressions
        if each.names & noisy and not each.is_linear_in_means()
    ]
