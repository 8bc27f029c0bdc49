"""The `csm-stream` entry point: parsing, dispatch and exit statuses.

A command is a module with a docstring, `SETTINGS`, `add_arguments(parser)` and `run(arguments) -> int`.
It imports numpy and whatever needs it inside `run`, so that `--help` is quick.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from importlib.util import find_spec

from csm_stream.cli.configuration import add_settings, read_file
from csm_stream.settings import SettingError

COMMANDS = ("demo", "score", "run", "fit", "simulate")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> None:
        from importlib.metadata import version

        print(f"csm-stream {version('csm-stream')}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="csm-stream",
        description="Find which cell of a row is wrong, how sure that is, and what it should have read.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    known = []
    for name in COMMANDS:
        if not find_spec(f"csm_stream.cli.{name}"):
            continue
        module = import_module(f"csm_stream.cli.{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        if module.SETTINGS:
            add_settings(command, module.SETTINGS)
        command.set_defaults(command=module.run, compiles=name != "simulate")
        known += module.SETTINGS
    parser.set_defaults(known_settings=known)
    return parser


@cache
def _announce_compiling() -> None:
    import logging

    from csm_stream.model.compiling import on_compile

    def announce() -> None:
        notice = "compiling for this machine, which takes a minute or so, and only the first time"
        if (log := logging.getLogger("csm_stream")).hasHandlers():  # The service's log may be JSON.
            log.info(notice)
        else:
            wipe = "\r\x1b[K" if sys.stderr.isatty() else ""  # A progress bar may be on the line.
            print(f"{wipe}csm-stream: {notice}", file=sys.stderr, flush=True)

    on_compile(announce)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    try:
        if hasattr(arguments, "config"):
            arguments.config = read_file(arguments.config, arguments.known_settings)
        if arguments.compiles:
            _announce_compiling()
        status = int(arguments.command(arguments))
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # Python flushes standard output again on exit, and would complain there.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
    except (OSError, ValueError) as error:
        named = isinstance(error, OSError) and error.filename and f"{error.filename}: {error.strerror}"
        print(f"csm-stream: {named or error}", file=sys.stderr)
        return 2 if isinstance(error, SettingError) else 1
