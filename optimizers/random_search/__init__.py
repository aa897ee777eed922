"""The random search methods of Pérez Lechuga's thesis (1993)."""
