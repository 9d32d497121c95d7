"""The commands that need no sampling. Under mpirun, the first process alone carries them out."""

import textwrap

import click

from firefly_mpi.cli import options
from firefly_mpi.parallel import launch


@click.command()
@options.as_json
def doctor(as_json: bool) -> None:
    """Tell what MPI and HDF5 are in use, and how to get parallel ones."""
    from firefly_mpi.cli.doctor import examine

    found = examine()
    if launch.is_first_process():
        lines = [f"{key:<16}{value}" for key, value in found.items() if key != "advice"]
        advice = [textwrap.fill(each, 100) for each in found["advice"]] or ["Nothing to mend."]
        options.show("\n\n".join(["\n".join(lines), *advice]), found, as_json)


COMMANDS = [doctor]
