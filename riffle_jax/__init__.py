"""Exact inference and learning for partial rankings, with riffle-independent models.

The names in `__all__`, here and in `plots` and `numpyro`, are the whole public interface. They load
on first use, so that reading a file or asking for `--help` does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from riffle_jax._base.hierarchy import Hierarchy as Hierarchy
    from riffle_jax._base.rankings import Rankings as Rankings
    from riffle_jax._files.read import read as read
    from riffle_jax._files.write import write as write
    from riffle_jax._heads.head import Head as Head
    from riffle_jax._learning.fit import fit as fit
    from riffle_jax._learning.gradient import fit_by_gradient as fit_by_gradient
    from riffle_jax._learning.result import FitResult as FitResult
    from riffle_jax._learning.stepwise import EM as EM
    from riffle_jax._learning.stream import Stream as Stream
    from riffle_jax._lists.loss import listwise_loss as listwise_loss
    from riffle_jax._lists.plackett_luce import PlackettLuce as PlackettLuce
    from riffle_jax._models.censoring import censor as censor
    from riffle_jax._models.constraints import Constraints as Constraints
    from riffle_jax._models.estimates import estimate_log_prob as estimate_log_prob
    from riffle_jax._models.estimates import estimate_posterior as estimate_posterior
    from riffle_jax._models.mixture import RiffleMixture as RiffleMixture
    from riffle_jax._models.riffle import RiffleModel as RiffleModel
    from riffle_jax._models.simulation import simulate as simulate
    from riffle_jax._regression.regress import regress as regress
    from riffle_jax._report.report import report as report
    from riffle_jax._statistics.bootstrap import bootstrap as bootstrap
    from riffle_jax._statistics.groups import compare_groups as compare_groups
    from riffle_jax._storage.checkpoint import Checkpoint as Checkpoint
    from riffle_jax._storage.model_file import load as load
    from riffle_jax._storage.model_file import save as save

__version__ = "0.4.0"

_HOMES = {
    "Checkpoint": "_storage.checkpoint",
    "Constraints": "_models.constraints",
    "EM": "_learning.stepwise",
    "FitResult": "_learning.result",
    "Head": "_heads.head",
    "Hierarchy": "_base.hierarchy",
    "PlackettLuce": "_lists.plackett_luce",
    "Rankings": "_base.rankings",
    "RiffleMixture": "_models.mixture",
    "RiffleModel": "_models.riffle",
    "Stream": "_learning.stream",
    "bootstrap": "_statistics.bootstrap",
    "censor": "_models.censoring",
    "compare_groups": "_statistics.groups",
    "estimate_log_prob": "_models.estimates",
    "estimate_posterior": "_models.estimates",
    "fit": "_learning.fit",
    "fit_by_gradient": "_learning.gradient",
    "listwise_loss": "_lists.loss",
    "load": "_storage.model_file",
    "read": "_files.read",
    "regress": "_regression.regress",
    "report": "_report.report",
    "save": "_storage.model_file",
    "simulate": "_models.simulation",
    "write": "_files.write",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("numpyro", "plots"):  # Not in `__all__`, since they load NumPyro and matplotlib.
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
