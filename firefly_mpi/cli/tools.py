"""The commands that need no sampling. Under mpirun, the first process alone carries them out."""

import os
import re
import shlex
import shutil
import sys
import textwrap
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import click

import firefly_mpi
from firefly_mpi._util import files
from firefly_mpi.cli import options
from firefly_mpi.errors import InputError
from firefly_mpi.parallel import launch
from firefly_mpi.version import VERSION

_PACKAGES = ("numpy", "scipy", "numba", "dynesty", "mpi4py", "schwimmbad", "h5py", "sxs", "lalsuite", "gwosc")
_PARALLEL_HDF5 = (
    "h5py is serial, so rank 0 gathers and writes; the results are the same. For parallel writes, install or load "
    "an MPI with parallel HDF5 (Debian: openmpi-bin libhdf5-openmpi-dev pkg-config) and run `make install` again, "
    "or use conda with environment.yml."
)


def _version_of(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def _family(description: str) -> str:
    is_open_mpi = "Open MPI" in description or "OpenRTE" in description
    return "Open MPI" if is_open_mpi else "MPICH"


def _describe_launcher(path: str) -> str:
    said = launch.answer_of(path, "--version")
    return "does not answer" if said is None else " ".join(" ".join(said.splitlines()[:2]).split())


def _slurm(library: str) -> tuple[str, list[str]]:
    """How to launch with srun, and advice if that is not how a plain srun does it."""
    if not shutil.which("srun"):
        return "no srun on PATH", []
    plugins = launch.srun_plugins() if library != "none" else None
    if not plugins:
        return "which `srun --mpi` suits this MPI is not known; its own mpirun does", []
    said = launch.answer_of("scontrol", "show", "config", seconds=5)
    default = re.search(r"^MpiDefault\s*=\s*(\S+)", said or "", re.MULTILINE)
    how = f"mpirun, or srun --mpi={plugins[0]}"
    if default is None or default[1].startswith(tuple(plugins)):
        return f"launch with {how}", []
    return f"launch with {how}", [
        f"A plain srun uses --mpi={default[1]} here, under which {library} cannot start. Use {how}."
    ]


def examine() -> dict[str, Any]:
    import h5py

    from firefly_mpi.compiled.cache import cache_folder

    advice = []
    ranks = 1
    library = "none"
    try:
        world = launch.world()
        library = launch.library_name()
        ranks = world.size if world else 1
    except InputError as error:
        advice.append(str(error))
    on_path = shutil.which("mpirun")
    beside = Path(sys.executable).with_name("mpirun")
    launcher = _describe_launcher(on_path) if on_path else ""
    if library != "none" and (not on_path or _family(launcher) != _family(library)):
        fault = "There is no mpirun on PATH."
        if on_path:
            fault = f"The mpirun on PATH, {on_path}, is not that of {library}."
        remedy = (
            f"Use {beside}." if os.access(beside, os.X_OK) else "Load the module of that MPI, or run `make install`."
        )
        advice.append(f"{fault} {remedy}")
    slurm, about_slurm = _slurm(library)
    advice += about_slurm
    parallel = bool(h5py.get_config().mpi)
    return {
        "firefly-mpi": VERSION,
        "Python": f"{sys.version.split()[0]} ({sys.executable})",
        "MPI library": library,
        "mpirun on PATH": f"{on_path} ({launcher})" if on_path else "none",
        "ranks": ranks,
        "Slurm": slurm,
        "HDF5": f"{h5py.version.hdf5_version}, {'parallel' if parallel else 'serial'}",
        "kernel cache": str(cache_folder()),
        **{package: _version_of(package) for package in _PACKAGES},
        "advice": advice + [_PARALLEL_HDF5] * (not parallel),
    }


@click.command()
@options.as_json
def doctor(as_json: bool) -> None:
    """Tell what MPI and HDF5 are in use, and how to get parallel ones."""
    found = examine()
    if launch.is_first_process():
        lines = [f"{key:<16}{value}" for key, value in found.items() if key != "advice"]
        advice = [textwrap.fill(each, 100) for each in found["advice"]] or ["Nothing to mend."]
        options.show("\n\n".join(["\n".join(lines), *advice]), found, as_json)


def _emit(text: str, output: Path | None, overwrite: bool) -> None:
    if output is None:
        print(text, end="")
        return
    files.refuse_to_replace(output, overwrite)
    files.write_text(output, text)
    print(f"wrote {output}; run it with: firefly-mpi {shlex.quote(str(output))}", file=sys.stderr)


_to_file = options.together(
    click.option("-o", "--output", type=options.PATH, help="The file to write. Default: standard output."),
    options.overwrite,
)


@click.command()
@click.argument("kind", type=click.Choice(["injection", "sxs", "event", "lisa", "et"]), default="injection")
@click.argument("name", required=False)
@click.option("--imr", type=options.PATH, help="For an event: its IMR posterior, to fill the file from.")
@options.settings
@_to_file
@options.first_process_only
def init(
    kind: str, name: str | None, imr: Path | None, settings: tuple[str, ...], output: Path | None, overwrite: bool
) -> None:
    """Write a commented configuration to start from. An event may have its NAME.

    \b
      firefly-mpi init event GW150914 --imr posterior.h5 -o event.toml
      firefly-mpi init event --set data.H1.strain=H1.hdf5 --set data.L1.strain=L1.hdf5 \\
          --set segment.trigger_time=1126259462.4 --set segment.reference_mass=70 -o event.toml
    """
    if kind != "event" and (name or imr):
        raise click.UsageError("A name and --imr go with `init event`.")
    if settings and kind != "event":
        raise click.UsageError("--set goes with `init event`. Otherwise edit the file.")
    if imr or settings or name not in (None, "GW150914"):
        from firefly_mpi.completion.completing import event_file

        text = event_file(name, imr, options.parsed(settings))
    else:
        text = (Path(__file__).parents[1] / "templates" / f"{kind}.toml").read_text(encoding="utf-8")
    _emit(text, output, overwrite)


@click.command()
@click.argument("yaml", metavar="THEIRS", type=options.PATH)
@click.option("--force", is_flag=True, help="Go on past keys that cannot be carried over, with a warning.")
@_to_file
@options.first_process_only
def convert(yaml: Path, force: bool, output: Path | None, overwrite: bool) -> None:
    """Translate a configuration of ringdown, pyRing or Firefly-ringdown.

    Run it in the folder that the file's paths count from. It says where a prior or a default differs, and
    stops at any key that changes the posterior and cannot be carried over.
    """
    from firefly_mpi.converters.translating import converted

    _emit(converted(yaml, force)[1], output, overwrite)


@click.command()
@options.configuration
@options.output("firefly-data")
@options.overwrite
@options.as_json
@options.first_process_only
def inject(config: Path | None, settings: tuple[str, ...], output: Path, overwrite: bool, as_json: bool) -> None:
    """Write out the strain, signal and ACF of an [injection]."""
    from firefly_mpi.data.preparation import write_injection

    written = write_injection(options.read_config(config, settings), output, overwrite)
    lines = [
        f"optimal SNR in the segment: {written['truth']['optimal_snr']:.2f}",
        *(f"wrote {path}" for path in written["files"]),
        *(f"WARNING: {warning}" for warning in written["warnings"]),
    ]
    options.show("\n".join(lines), written, as_json)


@click.command()
@click.argument("results", nargs=-1, required=True, type=options.PATH)
@click.option("-o", "--output", type=options.PATH, help="Default: firefly-comparison, which is replaced each time.")
@click.option("--auxiliary", is_flag=True, help="Of FIREFLY runs, take the samples under the auxiliary prior.")
@options.results
@options.first_process_only
def compare(
    results: tuple[Path, ...], output: Path | None, auxiliary: bool, overwrite: bool, no_report: bool, as_json: bool
) -> None:
    """Compare the posteriors and evidences of two RESULTS or more."""
    outcome = firefly_mpi.compare(
        *results, output=output or "firefly-comparison", overwrite=overwrite or output is None, auxiliary=auxiliary
    )
    options.conclude(outcome, no_report, as_json)


@click.command()
@click.argument("file", type=options.PATH)
@click.option("-o", "--output", type=options.PATH, help="The folder to draw in. Default: that of the file.")
@options.as_json
@options.first_process_only
def report(file: Path, output: Path | None, as_json: bool) -> None:
    """Draw report.html and the figures of a run, study or comparison."""
    outcome = firefly_mpi.load(file)
    page = firefly_mpi.report(outcome, output)
    options.show(f"wrote {page} and its figures", {"report": str(page)} | outcome.summary(), as_json)


@click.command()
@click.argument("result", type=options.PATH)
@click.option("-o", "--output", type=options.PATH, help="Its ending chooses the format: .csv, .nc or .json.")
@click.option("--format", "form", type=click.Choice(["csv", "arviz", "bilby"]), help="Default: by the ending, or csv.")
@options.overwrite
@options.as_json
@options.first_process_only
def export(result: Path, output: Path | None, form: str | None, overwrite: bool, as_json: bool) -> None:
    """Write a RESULT, or every member of a study, as CSV, ArviZ netCDF or a bilby result."""
    from firefly_mpi.api.result import FORMATS
    from firefly_mpi.results import archive

    loaded = firefly_mpi.load(result)
    if not hasattr(loaded, "export"):
        raise InputError(f"{result} holds no samples of its own. Export the results that it is made from.")
    is_study = hasattr(loaded, "rows")
    ending = FORMATS[form or "csv"]
    if output:
        path = output
    else:
        source = archive.locate(result)
        name = "samples" if is_study else source.name
        path = source.with_name(name).with_suffix(ending)
    if form and path.suffix != ending:
        raise InputError(f"{path}: a file of format {form} ends in {ending}. Rename it.")
    paths = list(map(str, loaded.export(path, overwrite) or [path]))
    for warning in loaded.warnings:
        print(f"WARNING: {warning}", file=sys.stderr)
    summary = {"file": paths[0], "files": paths, "warnings": loaded.warnings}
    options.show("\n".join(f"wrote {each}" for each in paths), summary, as_json)


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("job", nargs=-1, type=click.UNPROCESSED)
@click.option("--dry-run", is_flag=True, help="Write the scripts, and submit nothing.")
@options.first_process_only
def submit(job: tuple[str, ...], dry_run: bool) -> None:
    """Submit a run, a study, a background, a whole spectroscopy or a catalogue to Slurm.

    It takes that command's own arguments. The [slurm] table of the configuration sets the resources, and the scripts
    and logs go to slurm/ in the output folder. A study or a catalogue becomes an array, and a job that gathers it.
    Submitted again, it runs only the indices that have work left.

    \b
      firefly-mpi submit run.toml -o out --set slurm.ntasks=16
      firefly-mpi submit scan run.toml --starts 0:30:2 -o scan
      firefly-mpi submit spectroscopy events/*.toml -o catalogue
    """
    from firefly_mpi.cli import submit

    submit.submit(job, dry_run)


COMMANDS = [submit, doctor, init, convert, inject, compare, report, export]
