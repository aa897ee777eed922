"""`select_best`, which runs a ranking-and-selection procedure, and its result."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from desim import checks
from desim.diagnostics import Diagnosed, Diagnostic, warn_of
from desim.display.tables import Table, Tabular
from desim.errors import InputError, unknown_name
from desim.estimate import Estimate
from desim.estimate.intervals import robust_estimate
from desim.execution.backends import Workers
from desim.execution.runner import MIN_BUDGET_FOR_RERUN, Runner
from desim.files import FilePath, to_json
from desim.origin import Origin
from desim.outputs import Model, Settings, check_settings
from optimizers.problem.expressions import parse_objective
from optimizers.selection import procedures
from optimizers.selection.state import SelectionState

METHODS = ("ocba", "equal", "kn")


@dataclass(frozen=True, repr=False)
class Selection(Tabular, Diagnosed):
    """The outcome of ranking and selection.

    Attributes:
        best, probability: The selected candidate's name, and the probability of correct selection.
        guaranteed: Whether that is proven, as when KN runs to its end. Otherwise it is estimated
            from the same runs, and optimistic where candidates are close. So is the best's value.
        counts, values: Each candidate's number of replications, and its objective's `Estimate`.
        calls, seed, message, diagnostics, interrupted: As in a `Result`.

    Example:
        >>> from optimizers import select_best
        >>> candidates = {"a": {"x": 2}, "b": {"x": 1}}
        >>> select_best(lambda streams, x: x, candidates, minimize="value", budget=20).counts
        {'a': 10, 'b': 10}
    """

    best: str
    probability: float
    guaranteed: bool
    counts: Mapping[str, int]
    values: Mapping[str, Estimate]
    calls: int
    message: str
    diagnostics: list[Diagnostic]
    interrupted: bool
    seed: int
    origin: Origin = field(default_factory=Origin)

    def table(self) -> Table:
        """Each candidate's estimate and replications, as printed."""
        rows = [[name, self.values[name], self.counts[name]] for name in self.values]
        if np.isnan(self.probability):
            pcs = "that is unknown"
        elif self.guaranteed:
            pcs = f"at least {self.probability:.3f}"
        elif self.probability > 0.999:
            pcs = "estimated at over 0.999"
        else:
            pcs = f"about {self.probability:.3f}"
        headline = f"Best: {self.best}, with probability {pcs}. Seed {self.seed}."
        notes = [headline, self.message, *self.warnings]
        return Table(["candidate", "value", "replications"], rows, notes)

    def to_json(self, path: FilePath | None = None) -> str:
        """The selection as JSON text, also written to `path` if given."""
        return to_json("selection", self.stored_fields(), path)


def select_best(
    model: Model,
    candidates: Mapping[str, Settings],
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    method: str = "ocba",
    budget: int = 1000,
    seed: int | None = None,
    common: bool = True,
    first: int = 10,
    round_size: int = 20,
    indifference: float | None = None,
    probability: float = 0.95,
    workers: Workers = 1,
    executor: Executor | None = None,
    journal: FilePath | None = None,
    timeout: float | None = None,
    version: str | None = None,
) -> Selection:
    """Select the best of a few candidates. One that is unstable or times out is eliminated.

    Args:
        model, minimize, maximize: As for `Problem`.
        candidates: The settings of each candidate, by name.
        method: "ocba" replicates where that raises the probability of correct selection most, and
            "equal" evenly. "kn" goes on until it can guarantee `probability`.
        first: The first-stage replications of each candidate.
        round_size: For OCBA, the replications that each later round allocates.
        indifference, probability: For KN, the indifference zone (the least difference worth
            detecting), and the probability of correct selection to guarantee.
        budget, seed, common, workers, executor, journal, timeout, version: As for `solve`.

    Returns:
        A `Selection`.

    Example:
        >>> from optimizers import select_best
        >>> cost = lambda streams, mean: streams["cost"].normal(mean)
        >>> candidates = {"old": {"mean": 5}, "new": {"mean": 3}}
        >>> select_best(cost, candidates, minimize="value", budget=40, seed=1).best
        'new'
    """
    if method not in METHODS:
        raise unknown_name("selection method", method, METHODS)
    if not isinstance(candidates, Mapping) or not candidates:
        raise InputError('candidates must map names to settings, as in {"two": {"servers": 2}}.')
    objective, sign = parse_objective(minimize, maximize, getattr(model, "labels", ()))
    for settings in candidates.values():
        check_settings(model, settings)
        if hasattr(model, "output_names"):
            objective.check_names([*settings, *model.output_names])
    size, budget = len(candidates), checks.whole("budget", budget)
    if budget < size:
        raise InputError(f"A budget of {budget} cannot run each of the {size} candidates once.")
    first = min(checks.whole("first", first, minimum=2), budget // size)
    round_size = checks.whole("round_size", round_size)
    if method == "kn":
        if indifference is None:
            raise InputError('method="kn" needs indifference=, the least gap worth detecting.')
        checks.positive("indifference", indifference)
        if not 1 / max(size, 2) < checks.fraction("probability", probability):
            raise InputError(f"probability must be above {1 / max(size, 2):.3g}, that of a guess.")

    task = {"candidates": candidates, "objective": [sign, objective.text]}
    interrupted = False
    with Runner(
        model, seed, workers, executor, journal, task, timeout=timeout, version=version
    ) as runner:
        state = SelectionState(runner, candidates, objective, sign, budget, common)
        try:
            state.extend(np.full(size, first))
            if common and state.remaining >= MIN_BUDGET_FOR_RERUN:
                runner.check_determinism()
            if state.stable.sum() == 1:
                decision = procedures.sample_best(state, "There is only one stable candidate.")
            elif first < 2:
                decision = procedures.sample_best(state, "The budget allows only one run of each.")
            elif method == "kn":
                decision = procedures.kim_nelson(state, indifference or 0, probability)
            elif method == "ocba":
                decision = procedures.ocba(state, round_size)
            else:
                decision = procedures.equal_allocation(state)
        except KeyboardInterrupt:
            decision = procedures.sample_best(state, "Interrupted: this is the best so far.")
            interrupted = True

    names = list(candidates)
    diagnostics = runner.diagnostics() + runner.timeout_diagnostics()
    diagnostics += state.diagnostics(names, decision.best)
    warn_of(diagnostics)
    values = [
        robust_estimate(sign * np.array(scores), 0.95) if ok else Estimate.unbounded(sign * np.inf)
        for scores, ok in zip(state.scores, state.stable, strict=True)
    ]
    pcs = decision.guarantee or state.probability_correct(decision.best)
    is_reliable = not state.is_unreliable(decision.best)
    options: dict[str, object] = {"minimize": minimize, "maximize": maximize, "method": method}
    options |= {"budget": budget, "common": common, "first": first, "round_size": round_size}
    options |= {"indifference": indifference, "probability": probability} if indifference else {}
    return Selection(
        best=names[decision.best],
        probability=pcs if is_reliable else np.nan,
        guaranteed=is_reliable and decision.guarantee is not None,
        counts=dict(zip(names, state.counts.tolist(), strict=True)),
        values=dict(zip(names, values, strict=True)),
        calls=runner.calls,
        message=decision.reason,
        diagnostics=diagnostics,
        interrupted=interrupted,
        seed=runner.seed,
        origin=Origin(model, options, dict(candidates)),
    )
