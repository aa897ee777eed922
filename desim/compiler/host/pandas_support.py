"""Reach `compiler.tables` without loading pandas for a model that has not."""

import sys
from typing import Any


def tables() -> Any:
    if "pandas" not in sys.modules:
        return None
    from desim.compiler import tables

    return tables


def is_table(cls: type) -> bool:
    return cls.__module__.startswith("pandas") and tables().is_table(cls)


def contents(obj: Any) -> list[Any] | None:
    """See `tables.contents`."""
    return tables().contents(obj) if type(obj).__module__.startswith("pandas") else None
