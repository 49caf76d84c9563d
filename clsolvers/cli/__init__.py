"""The command line. A subcommand's module, and what it needs, is imported only when it runs.

May import everything; nothing imports it.
"""

import contextlib
import importlib
import io
import json
import math
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from clsolvers.cli.arguments import parser
from clsolvers.cli.outcome import INTERRUPTED, Outcome
from clsolvers.errors import DeviceError, TraceError


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if hasattr(value, "to_dict"):
        value = value.to_dict("records")
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keeps what objectives, workers and drivers print out of the command's output."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def _is_ours(error: BaseException) -> bool:
    """Whether clsolvers raised it on purpose. An error in the user's code keeps its traceback."""
    frame = [frame for frame, _ in traceback.walk_tb(error.__traceback__)][-1]
    return isinstance(error, OSError) or frame.f_globals.get("__name__", "").startswith("clsolvers")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal lacks must not crash it
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _stdout_to_stderr(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            outcome: Outcome = importlib.import_module(f"{__name__}.{arguments.command}").run(
                arguments
            )
    except KeyboardInterrupt:
        return INTERRUPTED
    except (ValueError, TypeError, OSError, RuntimeError, DeviceError, TraceError) as error:
        if not _is_ours(error):
            raise
        print(f"clsolvers: error: {error}", file=sys.stderr)
        return 2
    try:
        print(
            json.dumps(_plain(outcome.data)) if arguments.json else outcome.text.rstrip("\r\n"),
            flush=True,
        )
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    return outcome.exit_code
