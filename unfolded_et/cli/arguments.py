"""The command line's grammar. A command's arguments are the keywords of the function of that name.

It imports nothing heavy, so that --help is instant.
"""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from unfolded_et.errors import InputError
from unfolded_et.files.folder import SUFFIXES

EXPERIMENTS = ("pilot-ratio", "state-accuracy", "bound", "tracking", "gate", "smoothing", "runtime", "physical")
PILOT_KINDS = ("gaussian", "random", "comb", "srs", "beams", "chosen-beams")


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Before Python 3.13, a list such as -0.01,0.07 would pass for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments:") and Path(message.split()[-1]).suffix in SUFFIXES:
            raise InputError("several files are named; give their folder, or a pattern in quotes")
        raise InputError(f"{message}; see {self.prog} --help")


def build_parser() -> Parser:
    parser = Parser(prog="unfolded-et", description="Track a wireless channel from few pilots.", allow_abbrev=False)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, more: str = "") -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}. {more}"
        return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)

    compare = command("compare", "run models on the same pilots; write a table, plots and TensorBoard runs")
    _add_source(compare, or_pilots=True)
    _add_comparing(compare, "compare")

    listing = "Give one flag several values, as in --snr 0,10,20."
    sweep = command("sweep", "compare over the values of one flag; write a PDF, CSV and LaTeX table", listing)
    _add_source(sweep)
    sweep.add_argument("--pilot-ratio", type=float, metavar="SHARE", help="pilots per bin, in place of --pilots")
    _add_comparing(sweep, "sweep")
    for action in sweep._actions:
        if action.type in (int, float) or action.dest in ("pilot_kind", "noise", "radio"):
            action.type, action.choices = _one_or_several(action.type or str), None

    estimate = command("estimate", "track from recorded pilots")
    estimate.add_argument("pilots", type=Path, metavar="PILOTS", help="a .npz, .mat, .pt or HDF5 pilot file")
    estimate.add_argument("--model", default="learned", help="a name, YAML config or checkpoint (default: %(default)s)")
    estimate.add_argument("--out", type=Path, required=True, metavar="FILE", help="a .npz or .mat file")
    resuming = "continue from this file if present; then write it"
    estimate.add_argument("--state", dest="state_file", type=Path, metavar="FILE", help=resuming)
    estimate.add_argument("--variable", metavar="NAME", help="the struct or group that holds the fields")
    estimate.add_argument("--ahead", type=float, metavar="K", help="also predict K epochs ahead, such as 1.5")
    _add_turns(estimate)
    _add_running(estimate)

    simulate = command("simulate", "write channels and their pilots to a file")
    _add_source(simulate)
    simulate.add_argument("--out", type=Path, required=True, metavar="FILE", help="a .npz or .mat file")
    simulate.add_argument("--channels-only", action="store_true", help="leave the pilots out")
    simulate.set_defaults(verbose=True)

    tune = command("tune", "fit an analytic model's constants and write its YAML", "Protocols use their tuning seed.")
    _add_source(tune, or_pilots=True)
    tune.add_argument("--model", required=True, help="the name or YAML config to start from")
    tune.add_argument("--out", type=Path, required=True, metavar="FILE", help="a .yaml file")
    tune.add_argument("--evaluations", type=int, default=80, metavar="N", help="at most (default: %(default)s)")
    tune.add_argument("--keys", metavar="A,B", help="dotted settings to fit (default: all that suit the model)")

    export = command("export", "write one epoch of a twin as an ONNX graph", "It needs the onnx extra.")
    export.add_argument("--model", default="unrolled", help="a name, YAML config or checkpoint (default: %(default)s)")
    export.add_argument("--grid", type=_sizes, required=True, metavar="A,K", help="antennas and subcarriers")
    export.add_argument("--out", type=Path, required=True, metavar="FILE", help="a .onnx file")
    export.add_argument("--array", type=_sizes, metavar="A,B", help="the antenna axis's shape, last fastest")
    export.add_argument("--subcarrier-index", type=_sizes, metavar="K,L", help="each column's tone number")
    export.add_argument("--delay-range", type=_numbers, metavar="EARLIEST,LATEST", help="in cycles per tone")

    command(
        "train",
        "train a twin with Lightning, as train.py does",
        "Usage: unfolded-et train {fit,validate,test} --config FILE. For all options: unfolded-et train fit --help",
    )

    reproduce = command("reproduce", "rerun the paper's experiments")
    reproduce.add_argument("name", choices=("all", *EXPERIMENTS), metavar="NAME", help=f"all, {', '.join(EXPERIMENTS)}")
    reproduce.add_argument(
        "--out", type=Path, default=Path("runs/reproduce"), metavar="DIR", help="default: %(default)s"
    )
    reproduce.add_argument("--quick", action="store_true", help="small sizes, for a look")
    reproduce.add_argument("--seed", type=int, help="default: the tracking protocol's")
    reproduce.add_argument("--data", type=Path, metavar="FILE", help="test channels of the physical experiment")
    reproduce.add_argument("--tune-data", type=Path, metavar="FILE", help="channels to tune its models on first")
    reproduce.add_argument(
        "--axes", default="antenna,subcarrier,epoch,trajectory", help="of both files (default: %(default)s)"
    )
    reproduce.add_argument("--variable", metavar="NAME", help="the array to read in both files")
    return parser


def _add_comparing(parser: argparse.ArgumentParser, command: str) -> None:
    parser.add_argument(
        "--models",
        metavar="A,B",
        help="names, files, or your own code as FILE.py:NAME, package.module:NAME or FILE.py:NAME@CHECKPOINT "
        "(default: learned, paper and baselines)",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"default: runs/{command}, with earlier ones beside it")
    parser.add_argument(
        "--settings",
        choices=("on-grid", "off-grid"),
        help="for the baselines (default: off-grid, except on the simulator)",
    )
    parser.add_argument("--estimate-noise", action="store_true", help="do not tell the models the noise level")
    parser.add_argument("--ahead", type=int, default=0, metavar="K", help="also predict 1 to K epochs ahead")
    _add_running(parser)
    parser.set_defaults(verbose=True)


def _one_or_several(convert: Any) -> Callable[[str], Any]:
    def values(text: str) -> Any:
        return tuple(convert(part.strip()) for part in text.split(",")) if "," in text else convert(text)

    values.__name__ = convert.__name__  # for argparse's message
    return values


def _list_of(convert: Callable[[str], Any], wanted: str) -> Callable[[str], tuple[Any, ...]]:
    def values(text: str) -> tuple[Any, ...]:
        try:
            return tuple(map(convert, text.split(",")))
        except ValueError:
            raise argparse.ArgumentTypeError(f"'{text}' is no list of {wanted}") from None

    return values


_sizes, _numbers = _list_of(int, "whole numbers, such as 2,4,4"), _list_of(float, "numbers, such as 0,0.07")


def _add_source(parser: argparse.ArgumentParser, or_pilots: bool = False) -> None:
    group = parser.add_argument_group("channels")
    group.add_argument(
        "channels",
        nargs="?",
        type=Path,
        metavar="CHANNELS",
        help="a .npz, .npy, .mat, .pt or HDF5 file, or a folder or pattern of them",
    )
    if or_pilots:
        group.description = "A pilot file can stand in for CHANNELS; models are then scored on withheld pilots."
        group.add_argument("--pilots-only", action="store_true", help="use the file's pilots, though it holds H too")
    group.add_argument("--axes", help="its axes, or quadriga or sionna (default: trajectory,epoch,antenna,subcarrier)")
    group.add_argument("--variable", metavar="NAME", help="the array to read, such as H or run.H")
    skipping = "leave out these 0-based subcarriers, beside those that hold only zeros or constants; none keeps all"
    group.add_argument("--skip-columns", metavar="A,B-C", help=skipping)
    _add_turns(group)
    group.add_argument("--protocol", metavar="NAME", help="simulate instead: a name or YAML file (default: tracking)")
    group.add_argument("--trajectories", type=int, metavar="B", help="use this many")
    group.add_argument("--array", type=_sizes, metavar="A,B", help="the antenna axis's shape, last fastest")
    group.add_argument("--score-from", type=int, metavar="EPOCH", help="score from this 0-based epoch on (default: 0)")
    # Each field of `Sounding` needs its line here and no other; a flag that is not given must be None.
    group = parser.add_argument_group("pilots")
    group.add_argument("--pilots", type=int, metavar="M", help="not for srs or beams (default: 34 in 128 bins)")
    group.add_argument("--snr", type=float, metavar="DB", help="per pilot (default: 10)")
    group.add_argument("--pilot-kind", choices=PILOT_KINDS, help="default: gaussian")
    group.add_argument("--beams", type=int, metavar="R", help="beams: per epoch, from the DFT codebook of --array")
    group.add_argument("--comb", type=int, metavar="C", help="srs and beams: hear every C-th tone (default: 1)")
    group.add_argument("--hops", type=int, metavar="N", help="srs: of one of N sub-bands per epoch (default: 1)")
    group.add_argument("--moving-comb", action="store_true", default=None, help="srs: the comb's offset moves on")
    group.add_argument("--comb-offset", type=int, metavar="K", help="srs: the comb's first tone (default: 0)")
    group.add_argument("--repetition", type=int, metavar="R", help="srs: epochs for which a hop lasts (default: 1)")
    group.add_argument("--ports", type=int, metavar="P", help="srs: P links share their pilots, on cyclic shifts")
    group.add_argument("--noise", choices=("per-epoch", "fixed"), help="keep the SNR per-epoch (default), or the floor")
    group.add_argument("--radio", metavar="NAME", help="ideal (default), handset, wifi or a YAML file")
    group.add_argument("--seed", type=int, help="of the pilots and of simulated channels")
    group = parser.add_argument_group("srs pilots as NR configures them", "In place of --hops (TS 38.211, 6.4.1.4.3).")
    group.add_argument("--c-srs", type=int, metavar="C", help="C_SRS, the row of the table of bandwidths: 0 to 63")
    group.add_argument("--b-srs", type=int, metavar="B", help="B_SRS, the level that is sounded: 0 (default) to 3")
    group.add_argument("--b-hop", type=int, metavar="B", help="b_hop, beyond which levels hop: 0 (default) to 3")
    group.add_argument("--n-rrc", type=int, metavar="N", help="freqDomainPosition, in fours of blocks (default: 0)")
    group.add_argument("--n-shift", type=int, metavar="N", help="freqDomainShift, in resource blocks (default: 0)")


def _add_turns(parser: argparse._ActionsContainer) -> None:
    turning = "802.11's tone rotation: 40, -40, 80, 160, or 20 for none (default: as the data show)"
    parser.add_argument("--wifi-turns", type=int, metavar="MHZ", help=turning)


def _add_running(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--lag", type=int, default=0, metavar="K", help="also smooth each epoch with K later ones")
    parser.add_argument("--device", help="cpu, cuda or cuda:1 (default: cuda where present)")
    parser.add_argument(
        "--compile", action="store_true", help="run unrolled compiled, after minutes, or as a CUDA graph"
    )
