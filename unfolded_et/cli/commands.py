"""Hand parsed arguments to the experiments. Each command imports only what it runs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from unfolded_et.evaluation.commands.flags import listed, pick_device, recording_of, source_of


def _compare(out: Path | None, **arguments: Any) -> None:
    from unfolded_et.evaluation.commands.compare import compare

    compare(**arguments, out=out or Path("runs/compare"), keep_earlier=out is None, verbose=True)


def _sweep(out: Path | None, **arguments: Any) -> None:
    from unfolded_et.evaluation.commands.sweep import sweep

    sweep(**arguments, out=out or Path("runs/sweep"), keep_earlier=out is None, verbose=True)


def _estimate(device: str | None, state: Path | None, **arguments: Any) -> None:
    from unfolded_et.evaluation.commands.estimate import estimate

    estimate(**arguments, state_file=state, device=pick_device(device))


def _simulate(**arguments: Any) -> None:
    from unfolded_et.evaluation.commands.simulate import simulate

    simulate(**arguments, verbose=True)


def _tune(
    channels: Path, model: str, out: Path, evaluations: int, keys: str | None, pilots_only: bool, **flags: Any
) -> None:
    from unfolded_et.evaluation.commands.tune import tune_to_file
    from unfolded_et.evaluation.commands.tune_pilots import tune_on_pilots

    chosen = None if keys is None else listed(keys)
    if (recording := recording_of(channels, flags, pilots_only)) is not None:
        tune_on_pilots(recording, channels.name, model, out, evaluations, chosen, flags["score_from"] or 0)
    else:
        tune_to_file(source_of(channels, flags, tuning=True), model, out, evaluations, chosen)


def _export(**arguments: Any) -> None:
    from unfolded_et.evaluation.commands.export import export

    export(**arguments)


def _reproduce(**arguments: Any) -> None:
    from unfolded_et.reproduce.runner import reproduce

    reproduce(**arguments)


def run(command: str, **arguments: Any) -> None:
    commands: dict[str, Callable[..., None]] = {
        "compare": _compare,
        "sweep": _sweep,
        "estimate": _estimate,
        "simulate": _simulate,
        "tune": _tune,
        "export": _export,
        "reproduce": _reproduce,
    }
    commands[command](**arguments)
