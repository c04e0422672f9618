"""`load`: one entry to shipped models, YAML configs and checkpoints."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.host import own_settings
from unfolded_et.models.checkpoint import read_checkpoint
from unfolded_et.models.kinds import from_description
from unfolded_et.settings import changed, flattened, read_yaml, require, shipped_models
from unfolded_et.tracking.tracker import Tracker
from unfolded_et.twin.twin import Twin

STARTING_WEIGHTS_SEED = 0


def load(
    model: str | os.PathLike[str],
    *,
    changes: Mapping[str, Any] | None = None,
    predictor: Callable[[Tensor], Tensor] | None = None,
) -> Tracker:
    """A tracker, as an `nn.Module` with frozen parameters.

    Args:
        model: A shipped name such as "learned" or "paper", in any letter case, a YAML config, or a checkpoint.
        changes: Settings to replace, by dotted key, such as {"gate.incumbent": "update"}.
        predictor: For a twin, your own map from the last channel [B,N] to the next [B,N].
    """
    tracker = _built(model, changes)
    if predictor is not None:
        if not isinstance(tracker, Twin):
            raise InputError(f"{tracker.name} takes no predictor; load a twin such as 'paper'")
        tracker.predictor = predictor
    return tracker.to(torch.get_default_device()).requires_grad_(False).eval()


def with_changes(tracker: Tracker, changes: Mapping[str, Any]) -> Tracker:
    """A new tracker with some settings replaced, and the same learned weights.

    Untrained layers start anew from torch's generator, so that a training run's seed sets them.
    """
    result = type(tracker)(changed(tracker.settings, dict(changes)))
    result.name = f"{tracker.name} (changed)"
    if not tracker.trained:
        return result
    result.trained = True
    shapes = {name: value.shape for name, value in result.state_dict().items()}
    # A part that is switched off as a whole takes its weights with it.
    parts = tuple(f"{name}." for name, _ in result.named_children())
    learned = {name: value for name, value in tracker.state_dict().items() if value.any() and name.startswith(parts)}
    for name, value in learned.items():
        require(shapes.get(name) == value.shape, f"the change leaves no place for the learned {name}; train anew")
    result.load_state_dict(learned, strict=False)
    return result


@own_settings
def _built(model: str | os.PathLike[str], changes: Mapping[str, Any] | None) -> Tracker:
    with _own_random_numbers():
        tracker = _load(model, ())
        return with_changes(tracker, changes) if changes else tracker


@contextmanager
def _own_random_numbers() -> Iterator[None]:
    """Layers made inside get the same starting weights every time, and the program's generators do not move."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(STARTING_WEIGHTS_SEED)
        yield


def _load(model: str | os.PathLike[str], visited: tuple[Path, ...]) -> Tracker:
    names = shipped_models()
    is_shipped = isinstance(model, str) and model in names
    path = names[str(model)] if is_shipped else Path(model).expanduser().resolve()
    if not path.is_file():
        raise InputError(f"no model '{model}'; give a YAML or checkpoint file, or one of {', '.join(names)}")
    require(path not in visited, f"{path} is its own base; name another model there")
    tracker = _from_yaml(path, visited) if path.suffix.lower() in (".yaml", ".yml") else read_checkpoint(path)
    tracker.name = path.stem if is_shipped else path.name
    return tracker


def _from_yaml(path: Path, visited: tuple[Path, ...]) -> Tracker:
    content = read_yaml(path)
    try:
        if "base" not in content:
            return from_description(content)
        base = str(content.pop("base"))
        is_file = base not in list(shipped_models()) and (path.parent / base).is_file()
        parent = _load(base if base in shipped_models() and not is_file else path.parent / base, (*visited, path))
        return with_changes(parent, flattened(content))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
