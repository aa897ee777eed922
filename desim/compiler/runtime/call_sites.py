"""The running sum of `desim.cpython.call_sites`. Only a model with split streams keeps it."""

from desim.compiler.dialect import inline
from desim.compiler.intrinsics import intrinsic
from desim.compiler.layout.state import VM
from desim.compiler.layout.values import Value
from desim.compiler.runtime.tags import tag_int
from desim.cpython import call_sites


@inline
def load_call_site() -> int:
    return VM.call_site


@inline
def store_call_site(base: int, own: int) -> None:
    VM.call_site = base + own


@intrinsic(call_sites.current)
@inline
def current_call_site() -> Value:
    return tag_int(VM.call_site)
