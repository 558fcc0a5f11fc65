"""The entry point: parsing, and turning errors into messages and exit statuses."""

import argparse
import atexit
import contextlib
import functools
import gc
import logging
import signal
import sys
import warnings
from collections.abc import Collection, Iterator, Sequence

from .._errors import DivergenceError
from .._system import compiling, ending
from .._system.log import log
from .._system.threads import set_threads
from .._version import __version__
from . import (
    assimilate,
    calibrate,
    inspect,
    observe,
    perturb,
    plot,
    reproduce,
    resume,
    run,
    stations,
    tune,
    verify,
)
from .command_help import COMMANDS, CONVENTIONS, OVERVIEW
from .config import Parser, read_config
from .flag_help import help_of
from .flags import SWITCH, Options
from .output import BAD_INPUT, BLEW_UP, FAILED, say
from .wording import with_flags

_COMMANDS = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        run,
        perturb,
        observe,
        inspect,
        assimilate,
        resume,
        verify,
        stations,
        calibrate,
        plot,
        tune,
        reproduce,
    )
}
# These mean that the user named the wrong path, and not that the system failed.
_WRONG_PATH = FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError


def long_name(action: argparse.Action) -> str:
    """Its first long flag, or the name of a positional argument."""
    return next((own for own in action.option_strings if own.startswith("--")), action.dest)


def _parsers() -> tuple[Parser, dict[str, Parser]]:
    top = Parser(prog="fastda", description=OVERVIEW, epilog=CONVENTIONS)
    top.add_argument("--version", action="version", version=f"fastda {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")
    parsers = {}
    for name, module in _COMMANDS.items():
        usage, details = COMMANDS[name]
        parser = parsers[name] = commands.add_parser(
            name,
            help=module.__doc__,
            usage=f"%(prog)s {usage}",
            description=f"{module.__doc__}\n\n{details}",
        )
        module.add_options(parser)
        add = parser.add_argument_group("general").add_argument
        add("--config", metavar="FILE")
        add("--threads", type=int, metavar="N")
        add("--json", action=SWITCH)
        add("--quiet", action=SWITCH)
        add("-v", "--verbose", action=SWITCH)
        for action in parser._actions:
            action.help = action.help or help_of(long_name(action), name).replace("%", "%%")
    return top, parsers


@contextlib.contextmanager
def _logged(verbose: bool) -> Iterator[None]:
    handler, level = logging.StreamHandler(), log.level
    handler.setFormatter(logging.Formatter("fastda: %(message)s"))
    if verbose:
        log.addHandler(handler)
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _collect_less() -> None:
    """Make garbage collection rare: in a short command most objects are modules, not garbage."""
    gc.freeze()
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    top, parsers = _parsers()
    names: Collection[str] = ()

    def tell(kind: str, message: object, *details: object) -> None:
        say(f"{kind}: {with_flags(str(message), names)}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = functools.partial(tell, "warning")  # type: ignore[assignment]
            given = {k: v for k, v in vars(top.parse_args(arguments)).items() if v is not None}
            if (command := given.pop("command", None)) is None:
                top.print_help(sys.stderr)
                return BAD_INPUT
            if "config" in given:
                given = read_config(given.pop("config"), command, parsers) | given
            names = {own.dest for own in parsers[command]._actions if own.option_strings}
            return _execute(command, given, owns_the_process=arguments is None)
    except DivergenceError as error:
        tell("error", error)
        return BLEW_UP
    except (ValueError, TypeError, *_WRONG_PATH) as error:
        tell("error", "; ".join([str(error), *getattr(error, "__notes__", [])]))
        return BAD_INPUT
    except (OSError, MemoryError) as error:
        tell("error", str(error) or "out of memory")
        return FAILED
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


def _execute(command: str, given: Options, owns_the_process: bool) -> int:
    if "threads" in given:
        set_threads(given["threads"])
    has_a_model = given.keys() & {"model", "model_command"}
    if owns_the_process and command in ("assimilate", "inspect") and not has_a_model:
        _collect_less()
    with (
        ending.on_signals(owns_the_process, has_workers=command in ("tune", "reproduce")),
        _logged(given.pop("verbose", False)),
        compiling.announced(not given.get("quiet")),
    ):
        return _COMMANDS[command].execute(given)
