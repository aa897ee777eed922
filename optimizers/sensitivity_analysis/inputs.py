"""The inputs of a sensitivity analysis: their ranges, their base values, and their names."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from desim.arrays import Array, IntArray
from desim.diagnostics import Diagnostic
from desim.display.tables import show_value
from desim.errors import InputError, UnstableError
from desim.labels import axes_of, entry_labels
from desim.outputs import Model, Settings, check_settings, default_settings
from optimizers.sensitivity_analysis.counts import CountProbe
from optimizers.variables import Choice, Integer, Real, Variable, VectorLayout

Ranges = str | Mapping[str, Variable | str]

_PERCENT = re.compile(r"\s*(?:each\s*)?(?:±|\+-|\+/-)\s*(\d+\.?\d*|\.\d+)\s*%\s*")


class InputRanges:
    """Vectors here have an entry for each input: those of the variables that have a range.

    positions: for each variable, the place of each of its entries; -1 if it has no range.
    """

    def __init__(
        self,
        model: Model,
        ranges: Ranges,
        base: Settings | None,
        settings: Settings | None,
        probe: CountProbe | None = None,
    ) -> None:
        self._probe, self._counts = probe, list[str]()
        self.settings, given = dict(settings or {}), dict(base or {})
        self.diagnostics: list[Diagnostic] = []
        known = default_settings(model) | given
        if isinstance(ranges, str):
            ranges = self._each(model, ranges, given or known)
        if not isinstance(ranges, Mapping):
            raise InputError('variables must be as in {"rate": Real(1, 3)}, or "each ±10%".')
        for name in self.settings.keys() & ranges.keys():
            raise InputError(f'"{name}" is both a variable and a fixed setting. Keep one.')
        check_settings(model, [*ranges, *self.settings, *given])
        self.settings |= {name: value for name, value in given.items() if name not in ranges}
        self._given = given
        self._layout = layout = VectorLayout(
            {
                k: self._around(k, v, known, ranges) if isinstance(v, str) else v
                for k, v in ranges.items()
            }
        )
        self.variables = layout.variables
        if self._counts:
            note = (
                f"These seem to be counts, so they were varied by whole numbers, and by at least "
                f"1: {', '.join(self._counts)}. To vary one by fractions, give it a Real range."
            )
            self.diagnostics.append(Diagnostic("integer_range", note, severity="note"))
        names = np.array(_names(layout, getattr(model, "labels", ())))
        lower, upper = layout.bounds()
        for name in names[~np.isfinite(upper - lower)][:1]:
            raise InputError(f'{name} needs a finite range, or one such as "±10%".')
        if not (varies := lower < upper).any():
            raise InputError("No variable has a range, so there is nothing to vary.")
        self._varies, self._fixed = varies, lower
        self.names: list[str] = names[varies].tolist()
        self.lower, self.upper = lower[varies], upper[varies]
        self.is_integer = layout.mask(Integer, Choice)[varies]
        self.is_categorical = layout.mask(Choice)[varies]
        places = np.where(varies, varies.cumsum() - 1, -1)
        self.positions: dict[str, IntArray] = {
            name: places[part] if self.variables[name].size else places[part].reshape(())
            for name, part in layout.parts.items()
        }
        self.base = np.concatenate([self._base(k, known, k in given) for k in ranges])[varies]

    def __len__(self) -> int:
        return len(self.names)

    def from_unit(self, shares: Array) -> Array:
        """Points of the unit cube as vectors. Uniform shares give uniform integers."""
        spread = self.lower + shares * (self.upper - self.lower + self.is_integer)
        return np.asarray(np.where(self.is_integer, np.floor(spread), spread).clip(max=self.upper))

    def settings_at(self, x: Array) -> dict[str, Any]:
        whole = self._fixed.copy()
        whole[self._varies] = x
        return self.settings | self._layout.decode(whole)

    def value(self, index: int, entry: float) -> Any:
        """What the model gets, for this `entry` of a vector at this `index`."""
        settings = self.settings_at(np.where(np.arange(len(self)) == index, entry, self.base))
        name, own = next(each for each in self.positions.items() if (each[1] == index).any())
        return settings[name][int((own == index).argmax())] if own.ndim else settings[name]

    def shown(self, index: int, entry: float) -> str:
        value = self.value(index, entry)
        return (
            f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else show_value(value)
        )

    def shown_range(self, index: int) -> str:
        low, high = self.lower[index], self.upper[index]
        if self.is_categorical[index]:
            return ", ".join(self.shown(index, each) for each in np.arange(low, high + 1))
        return f"{self.shown(index, low)} to {self.shown(index, high)}"

    def _each(self, model: Model, text: str, values: Settings) -> dict[str, str]:
        """The range `text` for every one of the `values` that can take it."""
        _share(text)
        names = [name for name in values if name not in self.settings]
        usable = [k for k in names if _is_scalable(values[k]) and _is_accepted(model, k, values[k])]
        if not usable:
            raise InputError(
                f'"{text}" needs values to vary, and the model declares none. Give them, '
                'as in base={"rate": 2.0}.'
            )
        if others := [name for name in names if name not in usable]:
            note = (
                f"These were not varied, as they are 0, not numbers, or without effect: "
                f"{', '.join(others)}. Give any that matters a range of its own."
            )
            self.diagnostics.append(Diagnostic("not_varied", note, severity="note"))
        return dict.fromkeys(usable, text)

    def _around(self, name: str, text: str, known: Settings, ranges: Mapping[str, Any]) -> Variable:
        share = _share(text)
        if not _is_scalable(known.get(name)):
            has = f"has {known[name]!r}" if name in known else "declares none"
            raise InputError(
                f'"{text}" needs a number other than 0 for "{name}", and the model {has}. Give it '
                f'in base={{"{name}": ...}}, or give a range such as Real(1, 3).'
            )
        centre = np.asarray(known[name])
        change = share * np.abs(centre)
        is_count = centre.dtype.kind != "f"
        if is_count and self._probe and not centre.ndim:
            others = {
                k: _middle(v)
                for k, v in ranges.items()
                if k not in known and not isinstance(v, str)
            }
            is_count = self._probe.is_count(name, int(centre), others | self.settings | self._given)
        if not is_count:
            return Real((centre - change).tolist(), (centre + change).tolist())
        whole = np.maximum(change.round(), centre != 0)
        low = np.where(centre > 0, np.maximum(centre - whole, 1), centre - whole)
        self._counts += [name] * (not (centre.ndim or np.allclose(whole, change)))
        return Integer(low.tolist(), (centre + whole).tolist())

    def _base(self, name: str, known: Settings, is_given: bool) -> Array:
        """The given value; or else the model's default, if that is in range; or else the middle."""
        variable, part = self.variables[name], self._layout.parts[name]
        lower, upper = (each[part] for each in self._layout.bounds())
        try:
            found = variable.encode(f'The base of "{name}"', known[name])
            if ((found < lower) | (found > upper)).any():
                raise InputError(f'The base of "{name}" is {known[name]}, outside its range.')
        except (InputError, KeyError):
            if is_given:
                raise
            return variable.encode(name, _middle(variable))
        return found


def _middle(variable: Variable) -> Any:
    """Of its range; for a Choice, the first option."""
    layout = VectorLayout({"": variable})
    middle = np.mean(layout.bounds(), axis=0) * (not isinstance(variable, Choice))
    return variable.decode(np.floor(middle) if isinstance(variable, Integer) else middle)


def _names(layout: VectorLayout, labels: Any) -> list[str]:
    return [
        name if variable.size is None else f"{name}[{label}]"
        for name, variable in layout.variables.items()
        for label in entry_labels(axes_of(name, labels), [variable.size or 1])
    ]


def _share(text: str) -> float:
    if not (found := _PERCENT.fullmatch(text)) or not 0 < float(found[1]) <= 100:
        raise InputError(f'Write a range as "±10%" or "+-10%", of at most 100%; not "{text}".')
    return float(found[1]) / 100


def _is_scalable(value: Any) -> bool:
    """Whether it is a number, or a list of them, and not all 0."""
    if not isinstance(value, int | float | list | tuple | np.ndarray | np.number):
        return False
    try:
        numbers = np.asarray(value)
    except ValueError:
        return False
    is_numeric = numbers.dtype.kind in "iuf" and numbers.ndim <= 1
    return bool(is_numeric and np.isfinite(numbers).all() and numbers.any())


def _is_accepted(model: Model, name: str, value: Any) -> bool:
    """Whether setting it has an effect, as far as a model that was adapted can tell."""
    try:
        getattr(model, "check", lambda **settings: None)(**{name: value})
    except InputError as error:
        return isinstance(error, UnstableError)
    except TypeError:  # the check needs other settings as well
        return True
    return True
