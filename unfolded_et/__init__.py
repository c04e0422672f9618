"""Track a wireless channel from few pilots with an electromagnetic twin."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from unfolded_et.errors import InputError

if TYPE_CHECKING:
    from unfolded_et.evaluation.commands.compare import compare
    from unfolded_et.evaluation.commands.simulate import simulate
    from unfolded_et.evaluation.commands.sweep import sweep
    from unfolded_et.link.estimator import SionnaEstimator as SionnaEstimator
    from unfolded_et.models.loading import load, save
    from unfolded_et.solvers.admm import ETADMM
    from unfolded_et.solvers.fista import UETFISTA

# Without SionnaEstimator, so that `import *` and help() need no Sionna.
__all__ = ["ETADMM", "UETFISTA", "InputError", "compare", "load", "save", "simulate", "sweep"]

# Imported on first use, so that the command line can answer --help without loading torch.
_HOMES = {
    "load": "models.loading",
    "save": "models.loading",
    "compare": "evaluation.commands.compare",
    "simulate": "evaluation.commands.simulate",
    "sweep": "evaluation.commands.sweep",
    "ETADMM": "solvers.admm",
    "UETFISTA": "solvers.fista",
    "SionnaEstimator": "link.estimator",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
