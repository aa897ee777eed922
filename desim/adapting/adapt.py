"""`adapt`: one call that makes a model of code which was written without desim in mind."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, redirect_stdout
from dataclasses import dataclass, field
from functools import cached_property
from keyword import iskeyword
from typing import Any, ClassVar

from desim import checks
from desim.adapting.callables import Callee
from desim.adapting.intercepting import ResourceInterceptor, checked_watch
from desim.adapting.results import FlatResults, chosen
from desim.adapting.scripts import Script
from desim.adapting.seeds import OWN_SEEDS, guarded_seeding, integer_seed
from desim.coverage import Coverage
from desim.cycles import Cycles
from desim.diagnostics import Diagnostic
from desim.errors import InputError, ModelError, unknown_name
from desim.execution.call_diagnostics import report_diagnostic
from desim.files import FilePath
from desim.global_seeding import globals_seeded
from desim.outputs import Model, RecordedOutputs
from desim.outputs.returned import named_values
from desim.streams import Streams

OutputReader = Callable[[Any], Any]


def adapt(
    model: Callable[..., Any] | FilePath,
    *,
    settings_on: object = None,
    seed_argument: str | None = None,
    quiet: bool = False,
    outputs: Sequence[str] | OutputReader | None = None,
    watch: Sequence[str] | Mapping[str, Mapping[str, Any]] = (),
    warmup: float = 0,
    terminating: bool = False,
    own_seeds: str | None = None,
    coverage: Coverage | None = None,
    scenario: Callable[..., Any] | None = None,
    split_streams: bool = False,
) -> Model:
    """Make a model of a function, of a class with a `run` method, or of a script's file.

    Each call seeds `random` and `numpy.random` from its streams, and restores them afterwards.
    Settings go to the function's or the class's arguments, or replace the script's constants. A
    dotted name such as "ward.beds" reaches into an object, a dict or a list.

    Args:
        model: the function, the class, a method of it other than `run`, or the script's path.
        settings_on: a class, module, object or dict that holds parameters, or a list of them. A
            setting is put there for the call. Lists and counters that start empty are reset after.
        seed_argument: the argument or parameter that takes an integer seed, new each replication.
        quiet: discard what the model prints.
        outputs: the names to keep, from what the function returns, the instance's attributes or the
            script's globals; or a function that takes that object and returns the outputs. A
            name such as "wait_p95" or "wait <= 15" gives a statistic of a list or a table's column.
        watch: names under which the model keeps SimPy resources, to be recorded as `Recorder.watch`
            would; or a dict of each name's keywords, which apply to every resource of that name.
        warmup: the `Recorder`'s warm-up period, for `watch`.
        terminating: whether the `Recorder` treats the run as a terminating simulation.
        own_seeds: for a model that calls `random.seed(42)` itself, "ignore" or "keep" such calls.
        coverage: which settings staff which intervals, so that `solve` can treat it as staffing.
        scenario: a class or function that makes the parameter object which the model takes first.
            It is called afresh each time, with the settings.
        split_streams: give each place in the source that draws random numbers its own stream, so
            that the runs of two settings pair well.

    Returns:
        A model, for `replicate`, `compare` or an optimizer.

    Example:
        >>> import desim
        >>> params = {"nurses": 1}
        >>> model = desim.adapt(lambda: {"cost": 30 * params["nurses"]}, settings_on=params)
        >>> model(desim.Streams(seed=1), nurses=4)["cost"], params["nurses"]
        (120, 1)
    """
    if isinstance(model, str | os.PathLike):
        if settings_on is not None or scenario is not None:
            given = "scenario" if settings_on is None else "settings_on"
            raise InputError(f"A script's own constants are its settings. Leave out {given}.")
        code: Callee | Script = Script.read(model)
    elif callable(model):
        code = Callee.of(model, settings_on, scenario)
    else:
        raise InputError(f"adapt takes a function, a class or a script's path, not {model!r}.")
    if own_seeds not in (None, *OWN_SEEDS):
        raise unknown_name("own_seeds", own_seeds, OWN_SEEDS)
    if (warmup or terminating) and not watch:
        raise InputError(
            "warmup and terminating are for watch=. The model's own figures ignore them."
        )
    if seed_argument is not None:
        code.check([seed_argument], "seed_argument")
    outputs, watched = _checked_outputs(outputs), checked_watch(watch)
    warmup = checks.non_negative("warmup", warmup)
    adapted = Adapted(
        code,
        seed_argument,
        quiet,
        outputs,
        watched,
        warmup,
        terminating,
        own_seeds,
        bool(split_streams),
    )
    if coverage is not None:
        if not isinstance(coverage, Coverage):
            raise InputError('coverage must be a Coverage, such as desim.Coverage({"staff": 24}).')
        code.check(list(coverage.settings), "setting")
        vars(adapted)["coverage"] = coverage  # no field, since it changes no result
    return adapted


@dataclass(frozen=True)
class Adapted:
    """The result of `adapt`. Journals store this class's name and its fields' names."""

    code: Callee | Script
    seed_argument: str | None = None
    quiet: bool = False
    outputs: tuple[str, ...] | OutputReader | None = None
    watch: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    warmup: float = 0
    terminating: bool = False
    own_seeds: str | None = None
    split_streams: bool = False

    # It may make unseeded generators of its own, which only a repeated call can show.
    may_draw_outside_streams: ClassVar[bool] = True
    takes_dotted_names: ClassVar[bool] = True

    @property
    def may_share_a_generator(self) -> bool:
        return not (self.split_streams or self.code.takes_streams)

    @cached_property
    def _splitter(self) -> Any:
        from desim.adapting.splitting import Splitter

        return Splitter()

    @property
    def __signature__(self) -> inspect.Signature:
        """Lets a misspelt setting be refused before anything is simulated."""
        parameter = inspect.Parameter
        first = parameter("_streams", parameter.POSITIONAL_ONLY)
        names = self.code.names
        if names is None or any(iskeyword(n) or not n.isidentifier() for n in names):
            return inspect.Signature([first, parameter("settings", parameter.VAR_KEYWORD)])
        settings = [name for name in names if name != self.seed_argument]
        return inspect.Signature([first, *(parameter(n, parameter.KEYWORD_ONLY) for n in settings)])

    @property
    def defaults(self) -> dict[str, Any]:
        """Each setting's value in the code, where that can be read without running it."""
        return {k: v for k, v in self.code.defaults.items() if k != self.seed_argument}

    def check(self, /, **settings: Any) -> None:
        """Raise an InputError for a setting that is unknown, or that would have no effect."""
        if self.seed_argument in settings:
            raise InputError(f'"{self.seed_argument}" is the seed_argument, and not a setting.')
        self.code.check(list(settings), "setting")

    def __call__(self, streams: Streams, /, **settings: Any) -> Any:
        self.check(**settings)
        if self.seed_argument:
            settings[self.seed_argument] = integer_seed(streams)
        # Its lock also keeps threads from seeing each other's settings.
        with globals_seeded(streams):
            return self._run(streams, settings)

    def _run(self, streams: Streams, settings: Mapping[str, Any]) -> Any:
        resources = ResourceInterceptor(self.watch, self.warmup, self.terminating)
        is_seeded = self.seed_argument is not None or self.code.takes_streams
        splitter = self._splitter if self.split_streams else None
        with ExitStack() as stack:
            stack.enter_context(guarded_seeding(self.own_seeds, has_seed=is_seeded))
            if splitter:
                streams = stack.enter_context(splitter.active(streams, self.code.homes))
            if self.quiet:
                devnull = stack.enter_context(open(os.devnull, "w", encoding="utf-8"))
                stack.enter_context(redirect_stdout(devnull))
            if self.watch:
                stack.enter_context(resources.active())
            returned, result = stack.enter_context(self.code.running(streams, settings))
            # The outputs are read before the model's lists are emptied.
            return self._merged_outputs(self._own_outputs(returned, result), resources)

    def _own_outputs(self, returned: Any, result: Any) -> Any:
        """`result` is the instance, the script, or what the function returned."""
        if callable(self.outputs):
            return self.outputs(result)
        if self.outputs is None:
            return returned
        found = {**self.code.holder_values(), **getattr(result, "__dict__", {})}
        return chosen(self.outputs, found | (named_values(returned) or {}), result, returned)

    def _merged_outputs(self, own: Any, resources: ResourceInterceptor) -> Any:
        if own is None and not self.watch:
            raise ModelError(
                "The model returned None. Tell adapt where its results are, with outputs=, or have "
                "its resources recorded, with watch=."
            )
        if isinstance(own, Cycles):
            if self.watch:
                raise InputError("A model that returns cycles must watch with its own Recorder.")
            return own
        flat = own if isinstance(own, FlatResults) else FlatResults()
        if own is not None and own is not flat:
            flat.add("", own)
        is_bare = list(flat.values) == ["value"] and named_values(own) is None and own is not flat
        if is_bare and not (self.watch or flat.skipped):
            return flat.values["value"]
        watched = resources.outputs()
        for name in flat.values.keys() & watched.keys():
            raise InputError(
                f'"{name}" is both the model\'s own output and one from watch. Give the resource '
                'another name, as in watch={"nurse": {"name": "nursing"}}.'
            )
        if flat.skipped:
            text = (
                f"Left out, as they are no numbers: {', '.join(map(repr, flat.skipped))}. Choose "
                'results with outputs=, where "patients.wait" names a part of an object.'
            )
            if flat.skipped == ["value"] and not watched:
                parts = ", ".join(k for k in getattr(own, "__dict__", ()) if k[:1] != "_")
                text = f"Its result is a {type(own).__name__}. Choose its parts with outputs=. "
                text += f"It has: {parts}." * bool(parts)
            if not (flat.values or watched):
                raise ModelError(text)
            report_diagnostic(Diagnostic("outputs_left_out", text, severity="note"))
        return RecordedOutputs(
            flat.values | watched, [*flat.optional, *getattr(watched, "averages", ())]
        )


def _checked_outputs(outputs: Any) -> tuple[str, ...] | OutputReader | None:
    if outputs is None or callable(outputs):
        return outputs  # type: ignore[no-any-return]
    names = [outputs] if isinstance(outputs, str) else outputs
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"outputs is a list of names, or a function; not {outputs!r}.")
    return tuple(names)
