"""The entry point: it picks the command, and turns each way of ending into one message and an exit status."""

import gc
import os
import sys
import time
import traceback
from difflib import get_close_matches

import click

from firefly_mpi.cli import analyses, studies, tools
from firefly_mpi.cli.options import BAD_INPUT, DONE, FAILED, RESUMABLE
from firefly_mpi.errors import InputError, Spelling, Stopped
from firefly_mpi.parallel import launch
from firefly_mpi.version import VERSION


@click.group(
    commands=[*analyses.COMMANDS, *studies.COMMANDS, *tools.COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(VERSION, prog_name="firefly-mpi")
def commands() -> None:
    """Bayesian analysis of black-hole ringdowns by FIREFLY (arXiv:2502.01093).

    \b
      mpirun -n 16 firefly-mpi                      run the built-in example
      mpirun -n 16 firefly-mpi CONFIG.toml -o DIR   run your own analysis

    With no command, `run` is meant. Exit status: 0 done, 2 bad input, 75 stopped and resumable, 1 anything else.
    """


def _with_command(arguments: list[str]) -> list[str]:
    first = arguments[0] if arguments else ""
    if first in commands.commands or first in ("-h", "--help", "--version"):
        return arguments
    if first.isalpha() and not os.path.exists(first) and (nearest := get_close_matches(first, commands.commands, 1)):
        raise InputError(f"{first!r} is neither a command nor a file. Did you mean {nearest[0]!r}?")
    return ["run", *arguments]


def _outcome(arguments: list[str]) -> tuple[int, str]:
    try:
        arguments = _with_command(arguments)
        if not launch.is_first_process() and {"-h", "--help", "--version"} & set(arguments):
            return DONE, ""
        return commands.main(arguments, "firefly-mpi", standalone_mode=False) or DONE, ""
    except click.ClickException as error:
        return BAD_INPUT, f"error: {error.format_message()} See `firefly-mpi {arguments[0]} --help`."
    except InputError as error:
        return BAD_INPUT, f"error: {error}"
    except Stopped as error:
        return RESUMABLE, str(error)
    except click.Abort:
        return RESUMABLE, "interrupted. Run the same command to resume from the last checkpoint."
    except MemoryError:
        return FAILED, "error: out of memory. Give each rank more, or ask for fewer samples or draws. A run resumes."
    except BrokenPipeError:
        return FAILED, ""
    except Exception:
        return FAILED, f"unexpected failure\n{traceback.format_exc()}"


def main() -> None:
    Spelling.on_command_line = True
    # The matrices are tiny, and the ranks fill the cores already.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # A run makes next to no cyclic garbage, and looking for some slows the imports and the exit by a quarter.
    gc.set_threshold(200_000)
    status, message = _outcome(sys.argv[1:])
    if message and launch.is_first_process():
        print(f"firefly-mpi: {message}", file=sys.stderr, flush=True)
    elif status:
        # A launcher kills all ranks when one fails, and the first has yet to say why.
        time.sleep(0.2 if launch.has_started() else 3)
    gc.freeze()
    sys.exit(status)
