"""The `apic` command. Each subcommand is a module here, with `add_arguments` and `run`.

Only `run` imports the library, so that help and a mistyped option need not wait for JAX.
"""

import argparse
import functools
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from apic_baselines._startup import INTERRUPTED, deferring_interrupts
from apic_gym import __version__

with deferring_interrupts():
    from apic_baselines._cli import interrupts
    from apic_gym._io import progress

COMMANDS = {
    "compare": "train PPO, and compare it with every controller and with the optimum",
    "train": "train an agent and save it",
    "evaluate": "score your agents, or controllers, against the optimum",
    "diagnose": "show when and where an agent loses cost, and check its critic",
    "render": "watch policies in a window, or save an MP4 or a GIF",
    "new": "write a task file for your own landscape",
    "solve": "print a task's optimum, and write the expert's protocol",
    "play": "steer the particles yourself",
    "tasks": "list the presets, or check a task and print it as TOML",
    "benchmark": "score agents × tasks × seeds against the optimum",
    "dataset": "record any policies' episodes as a Minari dataset",
    "reproduce": "draw the paper's figures and measure its claims",
}


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports a usage error in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `apic` command and return its exit status. Set APIC_DEBUG=1 to see tracebacks.

    Without `argv`, this acts as the main program: it reads `sys.argv`, and Ctrl-C ends the process
    at once with status 130. With `argv`, the calling program keeps its own signal handling.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # A legacy code page lacks ± and ×.
        sys.stdout.reconfigure(errors="replace")
    try:
        if argv is None:
            return interrupts.run_as_process(lambda: _run(sys.argv[1:], is_program=True))
        return _run(list(argv))
    except KeyboardInterrupt:
        interrupts.print_interrupted()
        return INTERRUPTED
    except BrokenPipeError:  # As in `apic tasks default | head`.
        # Discard further output, or Python's final flush would raise the error again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141  # The shell's status for a process ended by SIGPIPE.
    except Exception as error:
        if os.environ.get("APIC_DEBUG"):
            raise
        print(f"apic: error: {_one_line(error) or type(error).__name__}", file=sys.stderr)
        return 1


def _run(argv: list[str], is_program: bool = False) -> int:
    """Parse `argv`, run the subcommand with progress bars, and return its exit status.

    Each distinct warning is printed once, on one line. `is_program` says that `apic` is the main
    program, in which case JAX's compiled code is also cached between runs.
    """
    with warnings.catch_warnings(), progress.shown_by_default():
        warnings.showwarning = functools.partial(_show_warning, set())
        arguments = _parse(argv)
        if is_program:  # This sets global options of JAX, which a calling program may not want.
            from apic_baselines._caches.compiled import keep_compiled_code

            keep_compiled_code()
        status = arguments.run(arguments) or 0
    sys.stdout.flush()
    return status


def _parse(argv: list[str]) -> argparse.Namespace:
    """Parse the command line. The result's `run` attribute is the subcommand's function."""
    parser = _Parser(prog="apic", description="The RL benchmark whose optimum is known.")
    parser.add_argument("--version", action="version", version=f"apic-gym {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if argv[:1] == [name]:  # Import only the chosen command, to start faster.
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(argv or ["--help"])


def _show_warning(shown: set[str], message: Warning | str, *details: Any, **more: Any) -> None:
    """Print a warning as one line, unless the same text is already in `shown`."""
    if (line := _one_line(message)) not in shown:
        shown.add(line)
        progress.write_line(f"apic: warning: {line}")


def _one_line(message: object) -> str:
    """Collapse a message to one line, and replace its unprintable characters with "?"."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(str(message).split()))
