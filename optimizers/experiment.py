"""What every question put to a model shares: one seed, a count of calls, and Ctrl-C."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from desim.diagnostics import Diagnostic
from desim.execution.runner import Runner
from desim.origin import Origin
from desim.outputs import Model

_KEPT = "workers", "journal", "timeout", "version"
OPTIONS = *_KEPT, "executor", "progress"


class Experiment:
    """The calls made so far for one `task`, which a journal stores. `options` say where they run.

    call_diagnostics: what the runners found, such as timeouts or unrepeatable results.
    """

    def __init__(
        self, model: Model, task: Mapping[str, object], seed: int | None, **options: Any
    ) -> None:
        self.model, self.task, self.seed, self._options = model, task, seed, options
        self.calls, self.interrupted, self.origin = 0, False, Origin(model)
        self.call_diagnostics: list[Diagnostic] = []

    def record(self, **options: Any) -> None:
        """Keep, in `origin`, options that the result depends on."""
        self.origin = Origin(self.model, {**self.origin.options, **options})

    @contextmanager
    def running(self, budget: int) -> Iterator[Runner]:
        """A runner for so many calls. Ctrl-C ends the block, and sets `interrupted`."""
        options, self.interrupted = self._options, False
        with Runner(self.model, self.seed, task=self.task, budget=budget, **options) as runner:
            self.seed, journal = runner.seed, options["journal"]
            # An executor may be shut down by the next call, and the directory may have changed.
            self._options = {name: options[name] for name in _KEPT}
            self._options["journal"] = None if journal is None else Path(journal).absolute()
            try:
                yield runner
            except KeyboardInterrupt:
                self.interrupted = True
        self.calls += runner.calls
        found = [*self.call_diagnostics, *runner.diagnostics(), *runner.timeout_diagnostics()]
        self.call_diagnostics = list(dict.fromkeys(found))
