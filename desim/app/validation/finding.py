"""The outcome of one validation check."""

from dataclasses import dataclass
from typing import Any, Literal

from desim.display.tables import Table

# A difference beyond chance is reported only if it could also change a decision.
_MATERIAL_SHARE, _MATERIAL_WAIT = 0.05, 0.2


@dataclass(frozen=True)
class ValidationCheck:
    """The `finding` of one that has not `passed` becomes a diagnostic with this `code`."""

    code: Literal["validation", "replay", "backtest"]
    table: Table
    figures: dict[str, Any]
    finding: str
    passed: bool
    severity: Literal["warning", "critical"] = "critical"


def is_material(name: str, first: float, second: float, scale: float, ratio: float) -> bool:
    """Two mean waits must differ by that `ratio`, and by a share of the time `scale`."""
    small, large = sorted([first, second])
    if name != "wait_served":
        return large - small > _MATERIAL_SHARE
    return bool(large > ratio * small and large - small > _MATERIAL_WAIT * scale)
