"""The ore hopper of Pérez Lechuga's thesis (1993, section IV.3)."""
