"""The entry point: parses arguments, runs a command, and turns failures into exit statuses.

Commands import what they need when they run, so that --help is quick.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import NoReturn

from hanova_spark import __version__
from hanova_spark.cli import demo, evaluate, fit, predict, show, table
from hanova_spark.cli.arguments import COMMON, add_arguments, resolve
from hanova_spark.cli.console import logging_to_stderr
from hanova_spark.cli.failures import explain_failure
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.options import Option

COMMANDS = {
    module.__name__.rpartition(".")[2]: module
    for module in (demo, fit, predict, show, evaluate, table)
}


def main(argv: Sequence[str] | None = None) -> int:
    verbose = "--verbose" in (sys.argv if argv is None else argv)
    try:
        flags = vars(_parser().parse_args(argv))
        command = COMMANDS[flags["command"]]
        known = sorted({option.name for each in COMMANDS.values() for option in _options(each)})
        arguments = resolve(flags, _options(command), known)
        with logging_to_stderr(verbose := arguments.verbose):
            command.run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as head, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        failure = explain_failure(error)
        if failure is None or (verbose and not isinstance(error, HanovaError)):
            raise
        print(f"hanova: error: {failure.message}", file=sys.stderr)
        return failure.status
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise HanovaError(f"{message}. See '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hanova",
        description="Estimate the mean of every cell of a sparse table, empty cells included.",
        epilog="Exit status: 0 done, 1 failed, 2 a mistake in the input, 3 did not converge.",
    )
    parser.add_argument("--version", action="version", version=f"hanova-spark {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        description = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=description.splitlines()[0],
            description=description,
            usage=f"hanova {name} {module.USAGE}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        add_arguments(command, {**module.ARGUMENTS, "running": COMMON})
    return parser


def _options(command: ModuleType) -> list[Option]:
    return [option for group in (*command.ARGUMENTS.values(), COMMON) for option in group]
