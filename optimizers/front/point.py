"""One point of a Pareto front."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from desim.diagnostics import Diagnosed, Diagnostic
from desim.errors import unknown_name
from desim.estimate import Estimate
from optimizers.confirmation.runs import ConfirmationRuns
from optimizers.confirmation.verdicts import Verdict


class ByObjective(tuple[Estimate, ...]):
    """A tuple with an Estimate for each objective, which also takes their `texts` as indexes."""

    texts: Sequence[str]

    @classmethod
    def of(cls, texts: Sequence[str], estimates: Iterable[Estimate]) -> Self:
        """The `estimates`, under the objectives' `texts`."""
        made = cls(estimates)
        made.texts = texts
        return made

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.texts:
            raise unknown_name("objective", key, self.texts)
        return super().__getitem__(self.texts.index(key) if isinstance(key, str) else key)


@dataclass(frozen=True, eq=False)
class Point(Diagnosed):
    """One point of a Pareto front. Its estimates come from the confirming replications only.

    Attributes:
        x: The variables' values.
        values: The objectives.
        step: Their paired changes from the point before; None for the first point.
        distinct: Whether that step was shown both to gain in one objective and to lose in another.
        constraints: A Verdict under each constraint's text.
        outputs: Every output's Estimate.
        warnings: Reasons to distrust its confidence intervals. `diagnostics` has them as data.
        trial: Its confirmation runs, for desim's own use.

    Example:
        >>> import optimizers
        >>> def desk(streams, n):
        ...     return {"wait": 12 / n + streams["day"].normal(0, 0.1)}
        >>> staff = {"n": optimizers.Integer(1, 3)}
        >>> front = optimizers.tradeoff(desk, staff, minimize=["n", "wait"], budget=50, seed=1)
        >>> front.points[1].x, round(front.points[1].step["wait"].mean)
        ({'n': 2}, -6)
    """

    x: Mapping[str, Any]
    values: ByObjective
    step: ByObjective | None = None
    distinct: bool = True
    constraints: Mapping[str, Verdict] = field(default_factory=dict, repr=False)
    outputs: Mapping[str, Estimate] = field(default_factory=dict, repr=False)
    diagnostics: list[Diagnostic] = field(default_factory=list, repr=False)
    failures: int = field(default=0, repr=False)  # confirming runs that had no result
    trial: ConfirmationRuns | None = field(default=None, repr=False)

    def summary(self) -> dict[str, Any]:
        """What the JSON stores."""
        named = {
            name: each and dict(zip(each.texts, each, strict=True))
            for name, each in [("values", self.values), ("step", self.step)]
        }
        stored = {name: value for name, value in self.stored_fields().items() if name != "trial"}
        return stored | named | {"outputs": dict(self.outputs)}
