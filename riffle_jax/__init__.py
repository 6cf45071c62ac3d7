"""Exact inference and learning for partial rankings, with riffle-independent models.

The names in `__all__` are the whole public interface. They load on first use, so that reading
a file or asking for `--help` does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from riffle_jax._base.hierarchy import Hierarchy as Hierarchy
    from riffle_jax._base.rankings import Rankings as Rankings
    from riffle_jax._files.read import read as read
    from riffle_jax._models.censoring import censor as censor
    from riffle_jax._models.mixture import RiffleMixture as RiffleMixture
    from riffle_jax._models.riffle import RiffleModel as RiffleModel

__version__ = "0.1.0"

_HOMES = {
    "Hierarchy": "_base.hierarchy",
    "Rankings": "_base.rankings",
    "read": "_files.read",
    "RiffleModel": "_models.riffle",
    "RiffleMixture": "_models.mixture",
    "censor": "_models.censoring",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
