"""The heuristics of `auto` and `tradeoff`, and how ablation.py switches each off from outside.

A patch's key is "module:name" within optimizers. Its value is a constant, or a function that takes
the original function and then its arguments.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from optimizers.gp.basis import InputBox
from optimizers.gp.responses import LowTailResponse
from optimizers.gp.surrogate import MARGIN, PESSIMISM


class Heuristic(NamedTuple):
    """A run is repeated without it only if it fired, at a call of `site` in the full method.

    site: by default the first patch.
    fires: takes that call's result and arguments. If it is None the site must have no side effects,
        and the heuristic fires when the patches would change the result.
    """

    patches: dict[str, Any]
    site: str = ""
    fires: Callable[..., Any] | None = None


def always(*_: Any, **__: Any) -> bool:
    return True


def returns(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


def argument(index: int) -> Callable[..., Any]:
    return lambda _, *arguments: arguments[index]


def pinned(**values: float) -> Heuristic:
    """Hold these hyperparameters at these values."""

    def unpack(original: Any, prior: Any, theta: Any) -> Any:
        parts = original(prior, theta)
        return parts._replace(**{k: 0 * getattr(parts, k) + v for k, v in values.items()})

    def likelihood(original: Any, gp: Any) -> Any:
        loss, gradient = original(gp)
        free = [np.full(len(v), k not in values) for k, v in gp._params._asdict().items()]
        return loss, gradient * np.concatenate(free)

    patches = {
        "gp.process:Hyperprior.unpack": unpack,
        "gp.process:GaussianProcess.negative_log_marginal_likelihood": likelihood,
    }
    return Heuristic(patches, "gp.process:Hyperprior.__init__", always)


def constants(site: str, fires: Callable[..., Any] | None = always, **values: Any) -> Heuristic:
    """Set these constants of the site's module."""
    module = site.partition(":")[0]
    return Heuristic({f"{module}:{name}": value for name, value in values.items()}, site, fires)


def replaced(site: str, by: Callable[..., Any], fires: Any = None) -> Heuristic:
    return Heuristic({site: by}, site, fires)


def _whole_box(_: Any, surrogate: Any, *__: Any) -> InputBox:
    lower, upper = surrogate._evaluator.space.box
    return InputBox((lower + upper) / 2, (upper - lower) / 2)


def _by_mean(rank: Any, candidates: Any, bound: float = PESSIMISM, margin: float = MARGIN) -> Any:
    return rank(candidates, 0 if bound == PESSIMISM else bound, margin)


_SEARCH, _MODEL = "auto.bayesian.search:SingleObjectiveSearch.", "auto.bayesian.model:"
_SURROGATE = _MODEL + "SingleObjectiveSurrogate."
_INTEGER, _LOCAL = "auto.integer.", "auto.trust_region."
_FRONT = "front.search:MultiObjectiveSearch."

GAUSSIAN_PROCESS = {
    "cosine-basis": constants(
        "gp.basis:Basis.__init__", lambda _, basis, space: basis.ordered, _COSINE_PADDING=np.inf
    ),
    "interactions": replaced("gp.basis:_interactions", returns([])),
    "length-scale-per-variable": pinned(length_scales=0),
    "seed-bias": pinned(bias_variance=-40),
    "noise-slopes": pinned(noise_slopes=0),
    "misfit-variance": pinned(misfit_variance=-40),
    "output-warping": pinned(warp_width=12),
    "binary-model": replaced(
        "gp.responses:response_model",
        lambda _, prior, values, is_constraint: LowTailResponse(prior, is_constraint),
    ),
    "differential-moves": constants("gp.variation:offspring", _DIFFERENTIAL_SHARE=0),
}

ONE_OBJECTIVE = {
    "noise-growth": pinned(noise_growth=-40),
    "unwarped-bad-luck": replaced(
        "gp.responses:LowTailResponse._at_good_points", lambda _, model, data, *__: data.counts < 0
    ),
    "design-seeds": constants(_SEARCH + "run", _DESIGN_SEEDS=1),
    "coordinate-moves": constants(_SEARCH + "_propose", _COORDINATE_MOVES=0),
    "pessimistic-incumbent": replaced("auto.bayesian.search:_ranking", _by_mean),
    "trust-box": Heuristic(
        {_MODEL + "TrustBox.resize": returns(None), _MODEL + "_INITIAL_LENGTH": 1}, fires=always
    ),
    "local-input-box": replaced(_SURROGATE + "_input_box", _whole_box),
    "calibrated-margins": replaced(_SURROGATE + "_calibration", lambda f, model: 0 * f(model) + 1),
    "stability-classifier": replaced(
        _SURROGATE + "predicted_stable", lambda _, model, points: np.ones(len(points), bool)
    ),
    "late-independent-seeds": constants(_SEARCH + "_points_per_seed", None, _INDEPENDENT_SHARE=0),
    "more-seeds-under-bias": Heuristic(
        {"gp.process:GaussianProcess.has_seed_bias": False}, _SEARCH + "_points_per_seed"
    ),
    "final-replications": constants(_SEARCH + "run", _FINAL_SHARE=0),
    "polish": constants(
        _SEARCH + "_recommend", lambda _, s: not s._evaluator.space.is_integer.all(), _POLISH=0
    ),
    "hand-over": replaced(
        _SEARCH + "_favours_local_search", lambda f, s: f(s) and False, lambda result, _: result
    ),
}

INTEGER_SEARCH = {
    "integer-search": replaced("auto.method:_for_many_constraints", returns(None)),
    "single-index-model": replaced(_INTEGER + "slopes:OneSidedSlopes.single_index", argument(0)),
    "sparse-jacobian": replaced(
        _INTEGER + "differences:FiniteDifferences._sparsity_pattern",
        lambda f, *a: f(*a) | True,
        always,
    ),
    "mirrored-slopes": replaced(_INTEGER + "differences:_mirrored", argument(0)),
}

LOCAL_SEARCH = {
    "screening": replaced("auto.starts:screen_starts", argument(1), always),
    "final-selection": constants("auto.local:_run_and_select", _SELECTION_SHARE=0),
    "restarts": constants("auto.local:_with_restarts", _RESTART_ROUNDS=np.inf),
    "compound-moves": replaced("auto.neighbourhood:_compound_moves", returns([]), always),
    "one-sided-stencil": replaced(_LOCAL + "sampling:StencilSampler._is_one_sided", returns(False)),
    "rotated-stencil": replaced(
        _LOCAL + "sampling:stencil", lambda f, *a: f(*a[:4], False, *a[5:]), lambda _, *a: a[4]
    ),
    "radius-per-variable": constants(_LOCAL + "radius:_equilibration", None, _SHAPE_DAMPING=0),
    "radius-above-noise": replaced(
        _LOCAL + "radius:update_radius", lambda f, *a: f(*a)._replace(least_growth=0)
    ),
    "backtracking": constants(_LOCAL + "acceptance:try_step", _BACKTRACKING=()),
    "rational-model": replaced(_LOCAL + "model:inverse_pole_distance", lambda f, *a: f(*a) * 0),
    "feasibility-restoration": constants(
        _LOCAL + "search:TrustRegionSearch._restored_feasibility",
        lambda result, *_: result,
        _MIN_RELIEF=-1e99,
    ),
}

SEVERAL_OBJECTIVES = {
    "noise-growth": replaced("gp.responses:_noise_growth", returns(0.0)),
    "diagonal": replaced("gp.initial_design:diagonal", returns([])),
    "linear-formula": replaced("front.model:_linear_formula", returns(None), lambda f, *_: f),
    "input-warping": replaced(
        "front.region:SearchBox.warp", argument(1), lambda warped, _, x: (warped != x).any()
    ),
    "no-flat-tail": constants("front.selection:pareto_optimal", None, _OF_SPAN=(0, 0)),
    "simulated-front": replaced(_FRONT + "_evaluate_predicted_front", returns(None), always),
    "racing": replaced(_FRONT + "_raced_objective", returns(None)),
}
