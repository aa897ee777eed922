"""`split_streams`: for one call, put a `SplitGenerator` wherever the model finds a generator.

Those places are the functions of `random` and `numpy.random`, any that the model has imported from
them by name, the generators that it makes during the call, and those that it already holds.
"""

import random
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from desim.adapting import patching
from desim.adapting.binding_analysis import KNOWN_LIBRARIES
from desim.compiler_hints import prepare_compiler
from desim.contexts import holding
from desim.cpython import call_sites
from desim.diagnostics import Diagnostic
from desim.errors import InputError
from desim.execution.call_diagnostics import report_diagnostic
from desim.split_generators import STAND_INS, SplitGenerator, draws_of, open_site
from desim.streams import Streams

_DEPTH, _MOST_ITEMS = 3, 200  # of the search for generators that the model holds
_UNSPLIT = Diagnostic(
    "unsplit_draws",
    "Some draws came straight from a global generator, as a library's may, and were not split. The "
    "results hold, but those draws pair less well.",
    severity="note",
)
_REAL_DEFAULT_RNG = np.random.default_rng
_SOURCES = {random: vars(random)["_inst"], np.random: vars(np.random.mtrand)["_rand"]}
# These last for good, and pass draws on between calls, since a module may import one during a call.
_GLOBALS = {module: STAND_INS[type(source)](source, None) for module, source in _SOURCES.items()}


def _split(generator: Any) -> Any:
    places = _GLOBALS[random]._places
    return generator if places is None else STAND_INS[type(generator)](generator, places)


def _default_rng(seed: Any = None) -> Any:
    return seed if issubclass(type(seed), SplitGenerator) else _split(_REAL_DEFAULT_RNG(seed))


class _Constructor(type):
    """Of a generator's class as the model sees it, which differs only in making a split one."""

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        if "real" not in vars(cls):  # the model's own subclass
            return super().__call__(*arguments, **keywords)
        made, caller = vars(cls)["real"](*arguments, **keywords), sys._getframe(1).f_globals
        is_library = str(caller.get("__name__")).partition(".")[0] in KNOWN_LIBRARIES
        return made if is_library else _split(made)

    def __instancecheck__(cls, value: object) -> bool:
        real = vars(cls).get("real")
        return isinstance(value, real) if real else super().__instancecheck__(value)


def _replacements() -> list[tuple[ModuleType, str, Any]]:
    found: list[tuple[ModuleType, str, Any]] = [(np.random, "default_rng", _default_rng)]
    for real in STAND_INS:
        module = random if real is random.Random else np.random
        found.append((module, real.__name__, _Constructor(real.__name__, (real,), {"real": real})))
    for module, source in _SOURCES.items():
        names = [name for name in draws_of(type(source)) if hasattr(module, name)]
        found += [(module, name, getattr(_GLOBALS[module], name)) for name in names]
    uniform = next(new for module, name, new in found if name == "random_sample")
    return found + [(np.random, alias, uniform) for alias in ("ranf", "sample")]


_REPLACEMENTS = _replacements()
_REAL = {id(new): getattr(module, name) for module, name, new in _REPLACEMENTS}
_BY_REAL = {id(getattr(module, name)): new for module, name, new in _REPLACEMENTS}


class _Slot(NamedTuple):
    """Where the model keeps a generator, or a function that draws."""

    holder: Any
    key: Any


class Splitter:
    """For one model. It remembers its slots, and looks again when a module has been imported."""

    def __init__(self) -> None:
        self._slots: list[_Slot] = []
        self._modules = 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Splitter, ()  # a worker finds its own

    @contextmanager
    def active(self, streams: Streams, homes: Iterable[Any]) -> Iterator[Streams]:
        """`homes` hold the model's own variables. Yields the streams to give to the model."""
        prepare_compiler()  # which must see the real generators as it loads
        if self._modules != len(sys.modules):
            self._slots, self._modules = _slots_in(homes), len(sys.modules)
        with ExitStack() as stack:
            stack.enter_context(holding(call_sites.is_tracking, True))
            stack.enter_context(_splitting_globals())
            stack.callback(_replace_all, self._replace_held(streams))
            stack.callback(_replace_all, _replace_all(_REPLACEMENTS))
            yield _SplitStreams(streams)
        if self._modules != len(sys.modules):  # those that were imported now have our functions
            for holder, key in _slots_in(homes):
                if (real := _REAL.get(id(patching.own_value(holder, key)))) is not None:
                    patching.assign(holder, key, real)

    def _replace_held(self, streams: Streams) -> list[tuple[Any, Any, Any]]:
        """A generator that outlives the call is seeded from the streams, as the global ones are."""
        changes, repeats = [], Counter[str]()
        made: dict[int, Any] = {}
        for holder, key in self._slots:
            value = patching.own_value(holder, key)
            if type(value) in STAND_INS and id(value) not in made:
                repeats[str(key)] += 1
                seed = int(streams[f"generator/{key}/{repeats[str(key)]}"].integers(2**62))
                made[id(value)] = _split(open_site(type(value).__name__, seed, 0))
            if type(value) is partial and (draw := _BY_REAL.get(id(value.func))):
                made[id(value)] = partial(draw, *value.args, **value.keywords)
            if (new := made.get(id(value)) or _BY_REAL.get(id(value))) is not None:
                changes.append((holder, key, new))
        return _replace_all(changes)


def _replace_all(changes: Iterable[tuple[Any, Any, Any]]) -> list[tuple[Any, Any, Any]]:
    """Returns the changes that undo these."""
    undo = []
    for holder, key, value in changes:
        own = vars(holder) if isinstance(holder, ModuleType) else holder
        undo.append((own, key, patching.own_value(own, key)))
        patching.assign(own, key, value)
    return undo[::-1]


class _SplitStreams(Streams):
    def __init__(self, streams: Streams) -> None:
        super().__init__(streams.seed, streams.replication)
        self._whole = streams

    def __getitem__(self, name: str) -> Any:
        if name not in self._generators:
            self._generators[name] = _split(self._whole[name])
        return self._generators[name]


@contextmanager
def _splitting_globals() -> Iterator[None]:
    places: dict[int, list[int]] = {}
    states = {}

    def take_root(module: ModuleType) -> None:
        _GLOBALS[module]._take_root()
        states[module] = _state(module)

    def reseeding(module: ModuleType, seed: Callable[..., None]) -> Callable[..., None]:
        def reseed(*arguments: Any, **keywords: Any) -> None:
            seed(*arguments, **keywords)
            take_root(module)

        return reseed

    with ExitStack() as stack:
        for module, generator in _GLOBALS.items():
            stack.callback(generator._take_root)
            stack.enter_context(patching.patched(generator, "_places", places))
            stack.enter_context(patching.patched(module, "seed", reseeding(module, module.seed)))
            restore = "setstate" if module is random else "set_state"
            stack.enter_context(patching.patched(module, restore, _refuse_state))
            take_root(module)
        if scipy := sys.modules.get("scipy.stats._distn_infrastructure"):
            rvs = _with_split_default(scipy.rv_generic.rvs)
            stack.enter_context(patching.patched(scipy.rv_generic, "rvs", rvs))
        yield
        if any(_state(module) != state for module, state in states.items()):
            report_diagnostic(_UNSPLIT)


def _state(module: ModuleType) -> object:
    if module is random:
        return random.getstate()
    return [np.asarray(part).tobytes() for part in _SOURCES[module].get_state()]


def _refuse_state(state: object) -> None:
    raise InputError(
        "The model sets a generator's state, which split streams would not follow. Leave out "
        "split_streams."
    )


def _with_split_default(rvs: Callable[..., Any]) -> Callable[..., Any]:
    """scipy's distributions hold the global generator itself."""

    @wraps(rvs)
    def draw(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if keywords.get("random_state") is None and self.random_state is _SOURCES[np.random]:
            keywords["random_state"] = _GLOBALS[np.random].at_call_site()
        return rvs(self, *arguments, **keywords)

    return draw


def _slots_in(homes: Iterable[Any]) -> list[_Slot]:
    """A breadth-first search from the `homes`, and a look at every other library's globals."""
    found, seen = [], set()
    layer = [vars(each) if isinstance(each, ModuleType) else each for each in homes]
    for depth in range(_DEPTH + 1):
        following = []
        for holder in layer:
            if id(holder) in seen:
                continue
            seen.add(id(holder))
            for key, value in _contents(holder):
                if _draws(value):
                    found.append(_Slot(holder, key))
                elif depth < _DEPTH and _may_hold(value):
                    following.append(vars(value) if isinstance(value, ModuleType) else value)
        layer = following
    for name, module in list(sys.modules.items()):
        own = getattr(module, "__dict__", {})
        if name.partition(".")[0] not in KNOWN_LIBRARIES and id(own) not in seen:
            found += [
                _Slot(own, k) for k, v in list(own.items()) if id(v) in _REAL or id(v) in _BY_REAL
            ]
    return found


def _draws(value: Any) -> bool:
    value = value.func if type(value) is partial else value
    is_generator = any(type(value) is each for each in STAND_INS)
    return is_generator or id(value) in _BY_REAL or id(value) in _REAL


def _contents(holder: Any) -> list[tuple[Any, Any]]:
    if isinstance(holder, list):
        return list(enumerate(holder))
    own: Mapping[Any, Any] = holder if isinstance(holder, dict) else getattr(holder, "__dict__", {})
    return [(key, value) for key, value in own.items() if not str(key).startswith("__")]


def _may_hold(value: Any) -> bool:
    """Whether it is a small container, or a module, class or object of no known library."""
    if type(value) in (list, dict):
        return len(value) <= _MOST_ITEMS
    if issubclass(type(value), ModuleType):
        module = vars(value).get("__name__")
    else:
        module = (value if issubclass(type(value), type) else type(value)).__module__
    return str(module).partition(".")[0] not in KNOWN_LIBRARIES
