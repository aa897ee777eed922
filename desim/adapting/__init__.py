"""Run a modeler's SimPy code as it is: a function, a class or a whole script."""
