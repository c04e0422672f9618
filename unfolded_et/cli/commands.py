"""Hand parsed arguments to the experiments. Each command imports only what it runs."""

from argparse import Namespace

import torch

from unfolded_et.errors import InputError
from unfolded_et.experiments.recording import Recording, open_recording
from unfolded_et.experiments.source import Source, open_source
from unfolded_et.files.pilot_file import holds_only_pilots
from unfolded_et.settings import require

SOUNDING_FLAGS = ("pilots", "snr", "pilot_kind", "beams", "comb", "hops", "moving_comb", "noise", "radio", "seed")
NEED_CHANNELS = (*SOUNDING_FLAGS, "axes", "skip_columns", "protocol", "lag", "ahead")


def pick_device(name: str | None) -> torch.device:
    """CUDA where present. MPS solves complex systems wrongly, so it is used only when asked for."""
    if name is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"device '{name}' is not available here; use --device cpu") from None
    return torch.device(name)


def _names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def _source(arguments: Namespace, tuning: bool = False) -> Source:
    a = arguments
    flags = {"pilots": a.pilots, "snr_db": a.snr, "kind": a.pilot_kind, "noise": a.noise}
    flags |= {"comb": a.comb, "hops": a.hops, "moving": a.moving_comb, "beams": a.beams}
    sounding = {key: value for key, value in flags.items() if value is not None}
    return open_source(
        a.channels,
        a.axes,
        a.variable,
        protocol=a.protocol,
        sounding=sounding,
        trajectories=a.trajectories,
        seed=a.seed,
        array=a.array,
        score_from=a.score_from,
        tuning=tuning,
        skip_columns=a.skip_columns or (),
        radio=a.radio,
    )


def _recording(a: Namespace) -> Recording | None:
    """The pilots to score on, if the command names recorded pilots in place of true channels."""
    if not a.pilots_only and (a.channels is None or a.axes or not holds_only_pilots(a.channels, a.variable)):
        return None
    require(a.channels is not None, "--pilots-only needs a pilot file; name one")
    for name in NEED_CHANNELS:
        unset = getattr(a, name, None) is None or (name in ("lag", "ahead") and getattr(a, name) == 0)
        require(unset, f"--{name.replace('_', '-')} needs true channels, and {a.channels} is read as pilots; drop it")
    return open_recording(a.channels, a.variable, a.trajectories, a.array)


def _compare(a: Namespace) -> None:
    from unfolded_et.experiments.commands.compare import compare
    from unfolded_et.experiments.commands.compare_pilots import compare_pilots

    off_grid, device = None if a.settings is None else a.settings == "off-grid", pick_device(a.device)
    if (recording := _recording(a)) is not None:
        compare_pilots(
            recording,
            _names(a.models),
            a.out,
            {"pilots": str(a.channels), "variable": a.variable, "array": a.array and list(a.array)},
            off_grid=off_grid is not False,
            score_from=a.score_from or 0,
            known_noise=not a.estimate_noise,
            device=device,
        )
        return
    compare(
        _source(a),
        _names(a.models),
        a.out,
        off_grid=off_grid,
        lag=a.lag,
        ahead=a.ahead,
        known_noise=not a.estimate_noise,
        device=device,
    )


def _estimate(a: Namespace) -> None:
    from unfolded_et.experiments.commands.estimate import estimate

    device = pick_device(a.device)
    estimate(a.pilots, a.model, a.out, lag=a.lag, ahead=a.ahead, state_file=a.state, variable=a.variable, device=device)


def _simulate(a: Namespace) -> None:
    from unfolded_et.experiments.commands.simulate import simulate

    simulate(_source(a), a.out, with_pilots=not a.channels_only)


def _tune(a: Namespace) -> None:
    from unfolded_et.experiments.commands.tune import tune_to_file
    from unfolded_et.experiments.commands.tune_pilots import tune_on_pilots

    if (recording := _recording(a)) is not None:
        tune_on_pilots(recording, a.channels.name, a.model, a.out, a.evaluations, _names(a.keys), a.score_from or 0)
    else:
        tune_to_file(_source(a, tuning=True), a.model, a.out, a.evaluations, _names(a.keys))


def _reproduce(a: Namespace) -> None:
    from unfolded_et.experiments.reproduce.runner import reproduce

    reproduce(
        a.name, a.out, quick=a.quick, seed=a.seed, data=a.data, tune_data=a.tune_data, axes=a.axes, variable=a.variable
    )


COMMANDS = {"compare": _compare, "estimate": _estimate, "simulate": _simulate, "tune": _tune, "reproduce": _reproduce}
