"""Models that take an integer seed, and models that seed the global generators themselves."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from desim.errors import InputError
from desim.streams import Streams

OWN_SEEDS = ("ignore", "keep")
# Models often seed each generator with a small multiple of their seed. So it leaves room under
# numpy's limit of 2**32. It is also larger than the seeds that people type, which tells them apart.
_LEAST, _MOST = 2**20, 2**28


def integer_seed(streams: Streams) -> int:
    return int(streams["seed"].integers(_LEAST, _MOST))


@contextmanager
def own_seeding(rule: str | None, *, was_given_one: bool) -> Iterator[None]:
    """With no `rule`, a seed of the model's own is refused: its replications would be copies."""
    modules: list[Any] = [] if rule == "keep" else [random, np.random]
    originals = {module: module.seed for module in modules}

    def stand_in(module: Any) -> Callable[..., None]:
        def seed(*arguments: object, **keywords: object) -> None:
            given = [*arguments, *keywords.values()]
            is_over = module.seed is originals[module]  # something imported this during the call
            if is_over or (rule is None and was_given_one and not _is_typed_in(given)):
                originals[module](*arguments, **keywords)
            elif rule is None:
                raise _refusal(module.__name__, given)

        return seed

    for module in modules:
        module.seed = stand_in(module)
    try:
        yield
    finally:
        for module, original in originals.items():
            module.seed = original


def _is_typed_in(arguments: list[object]) -> bool:
    seed = arguments[0] if arguments else None
    return seed is None or (isinstance(seed, int) and seed < _LEAST)


def _refusal(module: str, arguments: list[object]) -> InputError:
    return InputError(
        f"The model calls {module}.seed({', '.join(map(repr, arguments))}), which would undo each "
        "replication's own seed. If that is an argument or a constant, name it: "
        'seed_argument="...". Otherwise pass own_seeds="ignore", or "keep" if those draws are '
        "meant to be the same every time."
    )
