"""Built-in functions and methods, written in ordinary Python and compiled as a model is.

They handle the cases that the runtime's intrinsics decline. The interpreter never calls them,
except that it may resume one of the iterators, which therefore use no runtime primitives.
"""

from collections.abc import Callable
from typing import Any

from desim.compiler.dialect import Decorated
from desim.compiler.runtime import (
    comparisons,
    dicts,
    exceptions,
    iteration,
    lists,
    python_calls,
    reflection,
    sorting,
    strings,
)

# (original, replacement) by the original's id. Holding the original keeps its id from being reused.
REPLACEMENTS: dict[int, tuple[Any, Any]] = {}

# Runtime primitives. Here they take ordinary values, whatever their annotations say.
python_call: Any = python_calls.python_call
unsupported: Any = exceptions.unsupported
items_of: Any = lists.items_of
repeat_items: Any = lists.repeat_items
get_maxlen: Any = lists.get_maxlen
splice: Any = lists.splice
sort_by: Any = sorting.sort_by
last_key: Any = dicts.last_key
merge_into: Any = dicts.merge_into
viewed_dict: Any = iteration.viewed_dict
set_maxlen: Any = lists.set_maxlen
compare_sequences: Any = comparisons.compare_sequences
is_quiet: Any = strings.is_quiet
unavailable_string: Any = strings.unavailable_string
is_data: Any = reflection.is_data
scalar_kind: Any = reflection.scalar_kind
find_special: Any = reflection.find_special
vars_get: Any = reflection.vars_get
vars_names: Any = reflection.vars_names
vars_set: Any = reflection.vars_set

UNSET: Any = object()


def replaces(*originals: Any) -> Callable[[Decorated], Decorated]:
    def register(function: Decorated) -> Decorated:
        for original in originals:
            REPLACEMENTS[id(original)] = original, function
        return function

    return register


def as_sequence(source: Any) -> Any:
    """As `PySequence_Fast`, which calls `iter` twice."""
    return source if type(source) in (list, tuple) else list(iter(source))
