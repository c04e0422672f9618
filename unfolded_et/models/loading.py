"""`load`: one entry to shipped models, YAML configs and checkpoints."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, overload

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from unfolded_et.engines.twin import Twin
from unfolded_et.errors import InputError, prefixed
from unfolded_et.host import own_settings
from unfolded_et.models.checkpoint import holds_network, read_checkpoint, read_entry, read_network, write_checkpoint
from unfolded_et.models.kinds import from_description
from unfolded_et.models.own import Model, OwnModel
from unfolded_et.models.proxes import CONTROLLER, TwinProx, proxes_of, put_prox, solvers_of
from unfolded_et.models.user_code import named_code
from unfolded_et.settings import changed, flattened, read_yaml, require, shipped_models
from unfolded_et.twin.tracker import Tracker

STARTING_WEIGHTS_SEED = 0
Name = str | os.PathLike[str]
Network = TypeVar("Network", bound=nn.Module)


@overload
def load(
    model: Name,
    *,
    changes: Mapping[str, Any] | None = None,
    predictor: Callable[[Tensor], Tensor] | None = None,
    prox: TwinProx | None = None,
    compile: bool = False,
) -> Tracker: ...


@overload
def load(model: Name, *, network: Network) -> Network: ...


def load(
    model: Name,
    *,
    changes: Mapping[str, Any] | None = None,
    predictor: Callable[[Tensor], Tensor] | None = None,
    prox: TwinProx | None = None,
    network: nn.Module | None = None,
    compile: bool = False,
) -> nn.Module:
    """A tracker, as an `nn.Module` with frozen parameters. It imports no code.

    Args:
        model: A shipped name such as "learned" or "paper", in any letter case, a YAML config, or a checkpoint.
        changes: Settings to replace, by dotted key, such as {"gate.incumbent": "update"}.
        predictor: For a twin, your own map from the last channel [B,N] to the next [B,N].
        prox: For a twin, your own shrinkage, in every solver or by the solver's name. In `unrolled`, the name
            "controller" stands for the bins' network. If the checkpoint was trained with these, copies take
            its weights.
        network: For the checkpoint of your own estimator, an instance of it. A trained copy is returned.
        compile: Run each epoch compiled on a CPU, which takes minutes for each new shape, or as a CUDA graph.
    """
    if network is not None:
        is_plain = not changes and predictor is None and prox is None and not compile
        require(is_plain, "a network takes no changes, predictor, prox or compile")
        return _frozen(read_network(_path_of(model), network)).get_submodule("estimator")
    tracker = _frozen(_built(model, changes, prox))
    if prox is not None:
        _give(tracker, prox)
    if predictor is not None:
        if not isinstance(tracker, Twin):
            raise InputError(f"{tracker.name} takes no predictor; load a twin such as 'paper'")
        tracker.prior.predictor = predictor
    return tracker.use_compiled() if compile else tracker


def save(model: Tracker, path: Name) -> None:
    """Write a tracker's settings and weights as a checkpoint that `load` reads, in one step."""
    require(isinstance(model, Tracker), f"a {type(model).__name__} is no tracker; pass what `load` returned")
    require(not _is_yaml(Path(path)), f"{path} would be read as a config; name a .pt file")
    has_predictor = isinstance(model, Twin) and model.prior.predictor is not None
    require(not has_predictor, "a predictor is code, which no file holds; load the twin without it")
    write_checkpoint(Path(path).expanduser(), model, {})


def open_model(typed: str) -> Model:
    """`load` for a name that the user has typed, which may also be CODE or CODE@MODEL. That code is not frozen."""
    if (named := named_code(typed)) is None:
        require(not typed.endswith(".py"), f"{typed} is a file of code; name the model in it, as {typed}:NAME")
        return load(typed)
    code = named.imported()
    if named.model is None:
        return code if isinstance(code, Tracker) else OwnModel(code, named.name)
    path = _path_of(named.model)
    if not _is_yaml(path) and holds_network(read_entry(path)):
        return read_network(path, code)
    tracker = _built(named.model, None, code)
    _give(tracker, code)
    return tracker.eval()


def training_runs(typed: str) -> list[dict[str, Any]]:
    """The records of the runs that made the weights of a model that `open_model` has opened, oldest first."""
    name = typed if (named := named_code(typed)) is None else named.model
    if name is None:
        return []
    path = _path_of(name)
    while _is_yaml(path):
        if "base" not in (content := read_yaml(path)):
            return []
        path = _path_of(_base_of(path, str(content["base"])))
    record = dict(read_entry(path).get("training") or {})
    return [*record.pop("earlier", []), record]


def with_changes(tracker: Tracker, changes: Mapping[str, Any]) -> Tracker:
    """A new tracker with some settings replaced, and the same learned weights.

    Untrained layers start anew from torch's generator, so that a training run's seed sets them.
    """
    result = type(tracker)(changed(tracker.settings, dict(changes)))
    result.name = f"{tracker.name} (changed)"
    if proxes := {name: prox for name, prox in proxes_of(tracker).items() if name in (*solvers_of(result), CONTROLLER)}:
        put_prox(result, proxes)
    if not tracker.trained:
        return result
    result.trained = True
    shapes = {name: value.shape for name, value in result.state_dict().items()}
    # A part that is switched off as a whole takes its weights with it.
    parts = tuple(f"{name}." for name, _ in result.named_children())
    learned = {name: value for name, value in tracker.state_dict().items() if value.any() and name.startswith(parts)}
    for name, value in learned.items():
        if ".factors." in name and name in shapes:  # another depth stretches each layer's values over its own
            value = interpolate(value[None, None], shapes[name], mode="linear", align_corners=True)
            learned[name] = value = value[0, 0]
        require(shapes.get(name) == value.shape, f"the change leaves no place for the learned {name}; train anew")
    result.load_state_dict(learned, strict=False)
    return result


def _give(tracker: Tracker, prox: TwinProx) -> None:
    """Unless its checkpoint has already taken it. The new name keeps the states of the two models apart."""
    if not proxes_of(tracker):
        put_prox(tracker, prox)
        tracker.name += " (own prox)"


def _frozen(model: Network) -> Network:
    return model.to(torch.get_default_device()).requires_grad_(False).eval()


@own_settings
def _built(model: Name, changes: Mapping[str, Any] | None, prox: TwinProx | None) -> Tracker:
    with own_random_numbers():
        tracker = _load(model, (), prox)
        return with_changes(tracker, changes) if changes else tracker


@contextmanager
def own_random_numbers() -> Iterator[None]:
    """Layers made inside get the same starting weights every time, and the program's generators do not move."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(STARTING_WEIGHTS_SEED)
        yield


def shipped_name(model: object, folder: Path = Path()) -> str | None:
    """The shipped name that `model` is, in any letter case unless that would hide a file in the `folder`."""
    if not isinstance(model, str):
        return None
    name = model if (folder / model).is_file() else model.lower()
    return name if name in shipped_models() else None


def _is_yaml(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def _path_of(model: Name) -> Path:
    names = shipped_models()
    path = names[name] if (name := shipped_name(model)) else Path(model).expanduser().resolve()
    require(path.is_file(), f"no model '{model}'; give a YAML or checkpoint file, or one of {', '.join(names)}")
    return path


def _load(model: Name, visited: tuple[Path, ...], prox: TwinProx | None) -> Tracker:
    path = _path_of(model)
    require(path not in visited, f"{path} is its own base; name another model there")
    tracker = _from_yaml(path, visited, prox) if _is_yaml(path) else read_checkpoint(path, prox)
    tracker.name = shipped_name(model) or path.name
    return tracker


def _from_yaml(path: Path, visited: tuple[Path, ...], prox: TwinProx | None) -> Tracker:
    content = read_yaml(path)
    with prefixed(f"{path}: "):
        if "base" not in content:
            return from_description(content)
        parent = _load(_base_of(path, str(content.pop("base"))), (*visited, path), prox)
        return with_changes(parent, flattened(content))


def _base_of(config: Path, base: str) -> Name:
    return shipped_name(base, config.parent) or config.parent / base
