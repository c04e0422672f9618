"""The `unfolded-et` command."""

import sys
from collections.abc import Sequence

from unfolded_et.cli.arguments import build_parser
from unfolded_et.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2, after one line, for bad input."""
    argv = list(sys.argv[1:] if argv is None else argv)
    try:
        # torch and Lightning take seconds to import, so they wait until the arguments are known to be good.
        if argv[:1] == ["train"] and argv[1:] not in ([], ["-h"], ["--help"]):
            from unfolded_et.training.cli import train

            train(argv[1:])
        else:
            arguments = build_parser().parse_args([*argv, "--help"] if argv in ([], ["train"]) else argv)
            from unfolded_et.cli.commands import COMMANDS

            COMMANDS[arguments.command](arguments)
    except InputError as error:
        print(f"unfolded-et: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
