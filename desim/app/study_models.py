"""Build the model that a study describes.

The `models` package is imported only for a built-in model, so that a user's own models.py works.
"""

import importlib.util
import re
import sys
import traceback
from pathlib import Path
from typing import Any

from desim.app import schema
from desim.app.fitted_inputs import Slot
from desim.app.inputs import Inputs, located
from desim.app.staggering import may_stagger, with_staggered_breaks
from desim.compiler.model import compiled
from desim.errors import InputError, unknown_name
from desim.outputs import Model
from desim.outputs.declarations import EXTRA_OUTPUTS

_KINDS = ("network", "hopper", "inventory", "decision_process", "model")


def build_model(study: schema.StudyFile, inputs: Inputs) -> Model:
    present = [kind for kind in _KINDS if getattr(study, kind) is not None]
    if len(present) != 1:
        raise InputError(
            "A study needs exactly one of [network], [hopper], [inventory], [decision_process] and "
            f'model = "file.py:function", but has {" and ".join(present) or "none"}.'
        )
    if study.log and not study.network:
        raise InputError("A [log] is for a [network]. Leave it out.")
    if study.model is not None:
        with located("model"):
            model = _python_model(study.model, inputs)
        return compiled(model) if study.compile else model
    if study.compile:
        raise InputError(
            'compile is for model = "file.py:function". Built-in models are compiled already.'
        )
    import models

    if not hasattr(models, "QueueNetwork"):
        raise InputError(
            f"{models.__file__} hides desim's own models. Rename it, or run elsewhere."
        )
    if study.network is not None:
        from desim.app.study_network import build_network

        network = build_network(_with_named_outputs(study.network, study), inputs)
        return with_staggered_breaks(network, inputs.notes) if may_stagger(study) else network
    if study.decision_process is not None:
        actions = {
            state: {name: (action.probabilities, action.rewards) for name, action in own.items()}
            for state, own in study.decision_process.actions.items()
        }
        with located("decision_process"):
            return models.DecisionProcess(**study.decision_process.given(actions=actions))
    options = getattr(study, present[0]).given()
    for key, value in options.items():
        if isinstance(value, dict):
            with located(f"{present[0]}.{key}"):
                options[key] = inputs.distribution(value, Slot(key))
    with located(present[0]):
        return models.OreHopper(**options) if study.hopper else models.Inventory(**options)


def _with_named_outputs(
    network: schema.NetworkTable, study: schema.StudyFile
) -> schema.NetworkTable:
    """Request each extra output that one of the study's questions names."""
    asked = study.optimize
    texts = [*(asked.minimize or ()), *(asked.maximize or ()), *asked.subject_to] if asked else []
    texts += study.calibrate.observed if study.calibrate else ()
    texts += (study.sensitivity and study.sensitivity.outputs) or ()
    named = set(re.findall(r"\w+", " ".join(texts))).intersection(EXTRA_OUTPUTS)
    return network.model_copy(update={"extra_outputs": [*network.extra_outputs, *named]})


def _python_model(reference: str, inputs: Inputs) -> Model:
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name:
        raise InputError(f'Name a Python model as "file.py:function", not "{reference}".')
    module = _run_file(inputs.path(file))
    functions = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
    if not callable(getattr(module, name, None)):
        raise unknown_name(f"function in {file},", name, functions)
    model: Model = getattr(module, name)
    return model


def _run_file(path: Path) -> Any:
    import cloudpickle

    if not path.is_file():
        raise InputError(f"{path} does not exist.")
    file = path.resolve()  # before it runs, as it may change directory
    # Under a name of its own, the file can be called anything, and travels to workers whole.
    spec = importlib.util.spec_from_file_location(f"desim_study_{path.stem}", file)
    assert spec is not None and spec.loader is not None  # noqa: PT018
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    folder = str(path.parent.resolve())
    sys.path[:] = [folder, *(entry for entry in sys.path if entry != folder)]
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [each.lineno for each in frames if Path(each.filename) == file]
        at = f" at line {lines[-1]}" if lines else ""
        raise InputError(f"{path} failed to load{at}: {type(error).__name__}: {error}") from error
    cloudpickle.register_pickle_by_value(module)
    return module
