"""The call that made a result, kept so that a report can say how to repeat it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from desim.outputs import Model, Settings


@dataclass(frozen=True)
class Origin:
    """options: such as the budget. scenarios: settings by name, where a result has no others."""

    model: Model | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    scenarios: Mapping[str, Settings] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """A result can be pickled even if its model and settings cannot, so they stay behind."""
        return Origin, (None, self.options)

    def __deepcopy__(self, memo: object) -> Self:
        return self
