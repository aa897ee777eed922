"""What it takes to repeat a result: its model, settings, warm-up, options, seed and versions."""

import hashlib
import platform
import re
import reprlib
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import desim
from desim.adapting.adapt import Adapted
from desim.adapting.scripts import Script
from desim.app.report import html
from desim.arrays import plain
from desim.comparison import Comparison, Sweep
from desim.origin import Origin
from desim.outputs import Model, Settings, default_settings
from desim.run import Run
from optimizers import Calibration, Front, Result, Sensitivity

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_WRAPPED = "same_numbers_as", "code", "function", "fun", "func"  # where wrappers keep a model
_BRIEF = reprlib.Repr()
_BRIEF.maxlist = _BRIEF.maxtuple = _BRIEF.maxdict = 12
_BRIEF.maxstring = _BRIEF.maxother = 60


def section(result: Any, command: Sequence[str], files: Sequence[Path]) -> str:
    """`result` is None if no model was run. `command` is empty for a call from Python."""
    lines = [] if result is None else list(_facts(result))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "simpy"))
    python = platform.python_version()
    lines.append(f"Versions: desim {desim.__version__}, Python {python}, {libraries}")
    lines += [
        f"{path.name}: SHA-256 {hashlib.sha256(path.read_bytes()).hexdigest()[:12]}…"
        for path in dict.fromkeys(files)
    ]
    typed = html.code(shlex.join(command)) if command else ""
    return html.section("To reproduce", typed, html.bullets(lines))


def origin_of(result: Any) -> Origin:
    """Of any result of a model. Its `scenarios` have the fixed settings under the name ""."""
    if runs := _runs_of(result):
        options = {"n": runs[0].n, "level": runs[0].level}
        if isinstance(result, Run):
            return Origin(result.model, options, {"": result.settings})
        options["common"] = result.common
        if isinstance(result, Comparison):
            return Origin(runs[0].model, options, {k: run.settings for k, run in result.items()})
        fixed = {k: v for k, v in runs[0].settings.items() if k not in result.varied}
        return Origin(runs[0].model, options, {"": fixed})
    if isinstance(result, Result | Front | Calibration):
        return Origin(result.problem.model, result.origin.options, {"": result.problem.settings})
    if isinstance(result, Sensitivity):
        return replace(result.origin, scenarios={"": result.inputs.settings})
    origin: Origin = result.origin
    return origin


def varied_in(result: Any) -> dict[str, Any]:
    """The range, or the values, of each setting that was varied."""
    if isinstance(result, Sweep):
        values = {k: {_shown(run.settings[k]): None for run in result} for k in result.varied}
        return {name: f"[{', '.join(own)}]" for name, own in values.items()}
    holder = getattr(result, "problem", None) or getattr(result, "inputs", None)
    return (
        {name: _shown(each).replace(", size=None", "") for name, each in holder.variables.items()}
        if holder
        else {}
    )


def model_name(model: Model) -> str:
    inner = _layers(model)[-1]
    if isinstance(inner, Script):
        return Path(vars(inner).get("_path", "a script")).name
    return str(getattr(inner, "__name__", type(inner).__name__)).replace("<lambda>", "a lambda")


def _facts(result: Any) -> Iterator[str]:
    origin, varied = origin_of(result), varied_in(result)
    if (model := origin.model) is None:
        yield "Model: not known, as the result was stored without it"
    else:
        yield f"Model: {_described(model)}"
    if varied:
        yield "Varied: " + "; ".join(f"{name} in {values}" for name, values in varied.items())
    if start := getattr(getattr(result, "problem", None), "given_start", None):
        yield f"Start: {_listed(start)}"
    if isinstance(result, Sensitivity):
        inputs = result.inputs
        yield f"Base: {_listed({k: inputs.settings_at(inputs.base)[k] for k in varied})}"
    for name, settings in origin.scenarios.items():
        if name or settings:
            heading = (
                f"Settings of “{name}”" if name else "Fixed settings" if varied else "Settings"
            )
            yield f"{heading}: {_listed(settings) or 'the defaults'}"
    if model is not None:
        given = set.intersection(*map(set, origin.scenarios.values())) | set(varied)
        if defaults := {k: v for k, v in default_settings(model).items() if k not in given}:
            yield f"The model's defaults: {_listed(defaults, brief=True)}"
        yield f"Warm-up: {_warmup(model, result)}"
    options = {k: v for k, v in origin.options.items() if v is not None}
    if "n" in options:
        yield f"Replications: {options.pop('n'):,}" + " of each" * (len(_runs_of(result)) > 1)
    if "budget" in options:
        yield f"Budget: {options.pop('budget'):,} calls"
    if "method" in options:
        yield f"Method: {options.pop('method')}"
    if options:
        yield f"Options: {_listed(options)}"
    yield f"Seed: {result.seed}"


def _runs_of(result: Any) -> list[Run]:
    if isinstance(result, Comparison):
        return list(result.values())
    return (
        [result] if isinstance(result, Run) else list(result) if isinstance(result, Sweep) else []
    )


def _warmup(model: Model, result: Any) -> str:
    given = next((each.warmup for each in _layers(model) if hasattr(each, "warmup")), 0)
    unit = f" {getattr(model, 'time_unit', None) or ''}".rstrip()
    if given:
        return f"{_shown(given)}{unit}" + ", for what is watched" * hasattr(model, "watch")
    if not hasattr(model, "stations"):
        return "none was declared to desim, so any is in the model's own code or settings"
    points: Any = result.points if isinstance(result, Front) else [result]
    runs = _runs_of(result) or [each.outputs for each in points if getattr(each, "outputs", None)]
    chosen = sorted({run.chosen_warmup for run in runs})
    if given is None and chosen != [0]:
        lengths = f"{' or '.join(f'{each:g}' for each in chosen)}{unit}, " * bool(chosen)
        return f"{lengths}chosen by the network"
    return "none"


def _layers(model: Any) -> list[Any]:
    """The model, and then whatever it wraps, down to the user's own code."""
    is_wrapper = isinstance(model, partial) or type(model).__module__.startswith(
        ("desim.", "optimizers.")
    )
    inner = next((getattr(model, k) for k in _WRAPPED if is_wrapper and hasattr(model, k)), None)
    return [model] if inner is None else [model, *_layers(inner)]


def _described(model: Model) -> str:
    """Its name and file, and the options of `adapt` or of a built-in model."""
    layers, text = _layers(model), model_name(model)
    if (code := getattr(layers[-1], "__code__", None)) and code.co_filename.endswith(".py"):
        text += f", in {Path(code.co_filename).name}"
    for layer in layers:
        if isinstance(layer, Adapted):
            own = [*_holders_of(layer.code), _options_of(layer)]
            text += f"; adapted{' with ' * any(own)}{', '.join(filter(None, own))}"
        elif layer is layers[-1] and is_dataclass(layer) and not isinstance(layer, type | Script):
            text += f"({_options_of(layer)})"
    return text


def _holders_of(code: Any) -> Iterator[str]:
    if scenario := getattr(code, "scenario", None):
        yield f"scenario={model_name(scenario.factory)}"
    if holders := getattr(code, "settings_on", ()):
        names = (h if isinstance(h, str) else model_name(h) for h in holders)
        yield f"settings_on={' and '.join(names)}"


def _options_of(model: Any) -> str:
    """Those fields of a dataclass that are set. A network's stations are shown by name."""
    options = {}
    for each in fields(model):
        value = getattr(model, each.name, None)
        if each.name == "stations":
            value = list(model.labels)
        is_default = isinstance(value, str | float | int | None) and value == each.default
        is_empty = isinstance(value, Mapping | list | tuple) and not value
        if each.name not in _WRAPPED and not (is_empty or is_default):
            options[each.name] = value
    return _listed(options, brief=True)


def _listed(settings: Settings, *, brief: bool = False) -> str:
    return ", ".join(f"{name}={_shown(value, brief)}" for name, value in settings.items())


def _shown(value: object, brief: bool = False) -> str:
    return _ADDRESS.sub("", (_BRIEF.repr if brief else repr)(plain(value)))
