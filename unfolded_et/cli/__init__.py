"""The `unfolded-et` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from unfolded_et.cli.arguments import build_parser
from unfolded_et.cli.pipes import outliving_the_reader
from unfolded_et.errors import InputError


def _one_line(message: object) -> str:
    return f"unfolded-et: {' '.join(str(message).splitlines())}"


def _warning_line(message: Warning | str, *place: object, **source: object) -> str:
    return _one_line(f"warning: {message}") + "\n"


def _run(argv: list[str]) -> None:
    # By default torch's threads spin after each operation, which on a busy machine costs each one a time slice.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    # torch and Lightning take seconds to import, so they wait until the arguments are known to be good.
    if argv[:1] == ["train"] and argv[1:] not in ([], ["-h"], ["--help"]):
        from unfolded_et.training.cli import train

        train(argv[1:])
    else:
        arguments = vars(build_parser().parse_args([*argv, "--help"] if argv in ([], ["train"]) else argv))
        command = arguments.pop("command")
        if arguments["out"] is None:
            arguments |= {"out": Path("runs", command), "keep_earlier": True}
        home = "reproduce.runner" if command == "reproduce" else f"evaluation.commands.{command}"
        getattr(import_module(f"unfolded_et.{home}"), command)(**arguments)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2, after one line, for bad input."""
    argv = list(sys.argv[1:] if argv is None else argv)
    usual_format, warnings.formatwarning = warnings.formatwarning, _warning_line
    try:
        with outliving_the_reader():
            _run(argv)
    except InputError as error:
        print(_one_line(error), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    finally:
        warnings.formatwarning = usual_format
    return 0
