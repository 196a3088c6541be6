"""The `pypsa-gas` command. Exit status: 0 solved, 1 not solved, 2 bad input."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from pypsa_gas.cli import commands
from pypsa_gas.cli.arguments import parser
from pypsa_gas.cli.streams import notes_to_stderr
from pypsa_gas.errors import GasError

# Shells expect this exit status after Ctrl-C.
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, and return its exit status."""
    arguments = parser().parse_args(argv)
    printed: list[str] = []
    try:
        with notes_to_stderr(arguments.quiet):
            return getattr(commands, arguments.command)(arguments, printed.append)
    except (GasError, OSError) as error:
        print(f"pypsa-gas: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("pypsa-gas: interrupted", file=sys.stderr)
        return INTERRUPTED
    finally:
        for text in printed:
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "replace").decode(encoding))
