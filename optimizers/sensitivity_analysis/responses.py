"""The outputs that a sensitivity analysis looks at, as one vector of responses."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from desim.arrays import Array, IntArray, Value, positions_of
from desim.cycles import Statistic
from desim.errors import InputError, ModelError
from desim.labels import axes_of, entry_labels
from desim.outputs import Model, Settings
from optimizers.problem.expressions import Objective


class Responses:
    """Those `asked` for, or else all. Their shapes are known once it has `seen` some outputs.

    positions: the places of each output's entries, in its own shape.
    """

    def __init__(
        self, model: Model, asked: str | Sequence[str] | None, inputs: Sequence[str]
    ) -> None:
        self._labels = getattr(model, "labels", ())
        texts = [asked] if isinstance(asked, str) else asked or ()
        self._expressions = {text: Objective(text, self._labels) for text in texts}
        for text, each in self._expressions.items():
            if each.expectations:
                raise InputError(
                    f'"{text}": effects are on a mean already, so leave out expected().'
                )
            if hasattr(model, "output_names"):
                each.check_names([*inputs, *model.output_names])
        self.positions: dict[str, IntArray] = {}
        self.names: list[str] = []
        self.were_named = bool(texts)

    def see(self, settings: Settings, outputs: Mapping[str, Value]) -> None:
        if self.positions:
            return
        values = self._values(settings, outputs)
        self.positions = positions_of(values)
        for name, own in self.positions.items():
            axes = (
                self._expressions[name].axes if self._expressions else axes_of(name, self._labels)
            )
            labels = entry_labels(axes, own.shape)
            self.names += [f"{name}[{each}]" for each in labels] if own.ndim else [name]

    def vector(self, settings: Settings, outputs: Mapping[str, Value]) -> Array:
        """NaN where an average had no observations."""
        values, found = self._values(settings, outputs), np.full(len(self.names), np.nan)
        for name in values.keys() & self.positions.keys():
            if np.shape(values[name]) != self.positions[name].shape:
                raise ModelError(
                    f'Output "{name}" changes its length with the inputs. Name other outputs.'
                )
            found[self.positions[name]] = values[name]
        return found

    def statistic(self, settings: Settings) -> Statistic:
        return partial(self.vector, settings)

    def _values(self, settings: Settings, outputs: Mapping[str, Value]) -> Mapping[str, Value]:
        values = {**settings, **outputs}
        return {text: each(values) for text, each in self._expressions.items()} or outputs
