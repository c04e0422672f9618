"""The kinds of tracker that a config or a checkpoint can describe."""

from typing import Any

from unfolded_et.baselines.denoise import Denoise, DenoiseSettings
from unfolded_et.baselines.interpolate import Interpolate, InterpolateSettings
from unfolded_et.baselines.kalman import Kalman, KalmanSettings
from unfolded_et.baselines.kf_cs import KFCS, KFCSSettings
from unfolded_et.baselines.sbl import SBL, SBLSettings
from unfolded_et.baselines.static import LeastSquares, LeastSquaresSettings, Stale, Static, StaticSettings
from unfolded_et.baselines.wiener import Wiener, WienerSettings
from unfolded_et.engines.twin import Twin, TwinSettings
from unfolded_et.engines.unrolled.twin import UnrolledSettings, UnrolledTwin
from unfolded_et.models.own import Model, OwnModel, code_name
from unfolded_et.models.proxes import proxes_of
from unfolded_et.settings import as_mapping, build, require
from unfolded_et.twin.tracker import Tracker

KINDS: dict[str, tuple[Any, type]] = {
    "twin": (Twin, TwinSettings),
    "unrolled": (UnrolledTwin, UnrolledSettings),
    "static": (Static, StaticSettings),
    "stale": (Stale, StaticSettings),
    "least-squares": (LeastSquares, LeastSquaresSettings),
    "kalman": (Kalman, KalmanSettings),
    "kf-cs": (KFCS, KFCSSettings),
    "sbl": (SBL, SBLSettings),
    "interpolate": (Interpolate, InterpolateSettings),
    "denoise": (Denoise, DenoiseSettings),
    "wiener": (Wiener, WienerSettings),
}


def from_description(description: dict[str, Any]) -> Tracker:
    """A new tracker from a `kind` and that kind's settings."""
    settings = dict(description)
    kind = settings.pop("kind", None)
    require(kind in list(KINDS), f"key 'kind' is {kind!r}; use one of {', '.join(KINDS)}, or give a 'base' model")
    tracker, settings_type = KINDS[kind]
    require(tracker.kind == kind, f"{tracker.__name__} would be saved as {tracker.kind!r}; set its `kind` to {kind!r}")
    return tracker(build(settings_type, settings))


def describe(model: Model) -> dict[str, Any]:
    """The inverse of `from_description`, in plain values. A user's own code is only named."""
    if isinstance(model, OwnModel):
        return {"kind": model.kind, "code": code_name(model.estimator)}
    proxes = {name: code_name(prox) for name, prox in proxes_of(model).items()}
    return {"kind": model.kind, **as_mapping(model.settings), **({"prox": proxes} if proxes else {})}
