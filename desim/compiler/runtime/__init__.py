"""What compiled code runs on: Python's values and SimPy's events, written in the `dialect`.

A run works on its own copy of whatever it touches, and Python's objects change only once it has
ended well. So at any doubt the runtime can raise `Unsupported`, and SimPy makes the whole run.
"""
