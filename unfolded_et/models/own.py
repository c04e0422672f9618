"""A user's own estimator: any function or module from whole trajectories of pilots to channels."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_et.errors import InputError
from unfolded_et.host import hosts_settings
from unfolded_et.sensing.grid import Grid, to_bins
from unfolded_et.settings import require
from unfolded_et.twin.inputs import Observation, as_tensor
from unfolded_et.twin.tracker import Tracker

OWN_KIND = "own"
ARGUMENTS = (*Observation._fields, "tones", "x0", "ahead")


class Estimate(NamedTuple):
    """An own model's answer, with the queries that scoring puts to a state."""

    H_hat: Tensor  # [..., A, K]
    H_variance: Tensor  # NaN where the model gives none
    has_variance: bool

    @property
    def grid(self) -> Grid:
        return self.H_hat.shape[-2], self.H_hat.shape[-1]

    @property
    def x_hat(self) -> Tensor:
        return to_bins(self.H_hat)

    @property
    def variance(self) -> Tensor:
        """[..., N], taking the entries' errors as independent."""
        entries = self.H_variance.flatten(-2)
        return entries.mean(-1, keepdim=True).expand(entries.shape)

    def epoch(self, t: int) -> "Estimate":
        return Estimate(self.H_hat[:, t], self.H_variance[:, t], self.has_variance)


def as_keywords(pilots: Observation, x0: Tensor | None = None) -> dict[str, Any]:
    """What a tracker or an own model is called with."""
    return pilots.arguments() | ({} if x0 is None else {"x0": x0})


def code_name(code: Any) -> str:
    return getattr(code, "__name__", type(code).__name__)


class OwnModel(nn.Module):
    """Calls `estimator(**pilots)`, and checks what comes back."""

    kind = OWN_KIND
    smooths = chooses_beams = trained = False

    def __init__(self, estimator: Callable[..., Any], name: str | None = None) -> None:
        super().__init__()
        self.name = name or code_name(estimator)
        way_out = "give a function, an nn.Module, a shipped name or a file"
        require(callable(estimator), f"model '{self.name}' is a {type(estimator).__name__}; {way_out}")
        self.estimator = estimator

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        """A guess: a few hundred features for each entry."""
        return 8 * (512 * bins + dense * 8 * rows * bins)

    @property
    def predicts(self) -> bool:
        """Whether it takes `ahead`, and then answers for the channel so many epochs after each."""
        return any(p.name == "ahead" for p in self._parameters_of_call() or ())

    def forward(self, pilots: Observation, x0: Tensor | None = None, ahead: int = 0) -> Estimate:
        """On pilots [B,T,...], with gradients."""
        pilots = pilots._replace(grid=(grid := pilots.grid or (1, pilots.bins)))
        given = as_keywords(pilots, x0) | ({"ahead": ahead} if self.predicts else {})
        arguments = {name: self._own_copy(value) for name, value in self._taken(given).items()}
        way_out = "give it the arguments symbols and tones, or leave out --ports"
        require(pilots.ports == 1 or "symbols" in arguments, f"model '{self.name}' cannot tell ports apart; {way_out}")
        try:
            with hosts_settings():
                answer = self.estimator(**arguments)
        except InputError as error:
            raise InputError(f"model '{self.name}': {error}") from error
        except Exception as error:
            error.add_note(f"Raised by model '{self.name}', which was given {', '.join(arguments)}.")
            raise
        channel, variance = answer if isinstance(answer, tuple | list) and len(answer) == 2 else (answer, None)
        shape, y = (*pilots.y.shape[:2], *grid), pilots.y
        channel = self._checked("H_hat", channel, shape).to(y)
        if variance is None:
            return Estimate(channel, y.real.new_full((), torch.nan).expand(shape), False)
        variance = self._checked("H_variance", variance, shape)
        require(not variance.is_complex(), f"model '{self.name}' returned a complex H_variance; return real powers")
        return Estimate(channel, variance.to(y.real), True)

    @torch.no_grad()
    def answer(self, pilots: Observation, x0: Tensor | None = None, ahead: int = 0) -> Estimate:
        """`forward` as it is scored: in evaluation mode, with the same random numbers each time, and finite."""
        with self._evaluating(), torch.random.fork_rng(devices=[pilots.y.device] if pilots.y.is_cuda else []):
            estimate = self(pilots, x0, ahead)
        faults = {"NaN or infinite values in H_hat": ~estimate.H_hat.isfinite()}
        if estimate.has_variance:
            faults["NaN or infinite values in H_variance"] = ~estimate.H_variance.isfinite()
            faults["negative values in H_variance"] = estimate.H_variance < 0
        for fault, found in faults.items():
            if found.any():
                place = f"first in epoch {int(found.any(0).nonzero()[0, 0])} (0-based)"
                raise InputError(f"model '{self.name}' returned {fault}, {place}; where it knows nothing, return zeros")
        return estimate

    def _parameters_of_call(self) -> list[inspect.Parameter] | None:
        estimator = self.estimator.forward if isinstance(self.estimator, nn.Module) else self.estimator
        try:
            return list(inspect.signature(estimator).parameters.values())
        except ValueError:  # compiled code may have no signature
            return None

    def _taken(self, given: dict[str, Any]) -> dict[str, Any]:
        """Those that the estimator takes, with None for one that it needs and these pilots lack."""
        if (parameters := self._parameters_of_call()) is None:
            return given
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        needed = [p for p in named if p.default is p.empty]
        for p in needed:
            offered = f"models are called with keywords, here {', '.join(given)}"
            fits = p.name in ARGUMENTS and p.kind != p.POSITIONAL_ONLY
            require(fits, f"model '{self.name}' needs an argument '{p.name}'; {offered}")
        if not any(p.kind == p.VAR_KEYWORD for p in parameters):
            given = {p.name: given[p.name] for p in named if p.name in given}
        return dict.fromkeys(p.name for p in needed) | given

    def _own_copy(self, value: Any) -> Any:
        """In the precision of the model's weights. Whatever it does to a copy, the next model gets the same pilots."""
        if not isinstance(value, Tensor):
            return value
        weights = next((p.dtype.to_real() for p in self.parameters()), None)
        if weights in (torch.float32, torch.float64) and (value.is_complex() or value.is_floating_point()):
            return value.to(weights.to_complex() if value.is_complex() else weights, copy=True)
        return value.clone()

    def _checked(self, name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
        is_array = isinstance(value, Tensor | np.ndarray)
        if not is_array or tuple(value.shape) != shape:
            found = f"{name} of shape {list(value.shape)}" if is_array else f"a {type(value).__name__}"
            wanted = f"return H_hat or (H_hat, H_variance), each [B,T,A,K] = {list(shape)}"
            raise InputError(f"model '{self.name}' returned {found}; {wanted}")
        return as_tensor(name, value)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        modes = {module: module.training for module in self.modules()}
        self.eval()
        try:
            yield
        finally:
            for module, mode in modes.items():
                module.training = mode


Model = Tracker | OwnModel
