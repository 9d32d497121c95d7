"""Run the analyses of arXiv:2502.01093 by FIREFLY and by full-parameter sampling, and draw its figures and table.

Run it under mpirun. If it is stopped, the same command resumes.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import sys
from pathlib import Path

import click
from paper_figures import draw_all

import firefly_mpi
from firefly_mpi.cli import options
from firefly_mpi.parallel.launch import is_first_process

CONFIGS = Path(__file__).parents[1] / "configs"
PARTS = ("zero_noise", "overtones", "higher_modes", "gw150914")
FULL = {"sampler.method": "full"}
UNDER_AUXILIARY = FULL | {"sampler.full_prior": "auxiliary"}
AT_THE_TRUTH = {"prior.final_mass": 68.20981073643027, "prior.final_spin": 0.692085}


def find(folder: Path, pattern: str) -> Path:
    if found := sorted(folder.rglob(pattern)):
        return found[0]
    raise firefly_mpi.InputError(f"--data: {folder} holds no {pattern}. Name the authors' folder, or leave --data out.")


def authors_data(name: str, folder: Path) -> dict:
    """Settings that put files from the folder in the place of a configuration's own data."""
    if name == "gw150914":
        # A file's name gives its start, and these two are the starts of the 32 s round GW150914.
        found = {site: sorted(folder.rglob(f"?-{site}_*-112625944[67]-32.hdf5")) for site in ("H1", "L1")}
        return {
            f"data.{site}.strain": min(paths, key=lambda path: path.name, default=None) for site, paths in found.items()
        }
    strains = {"zero": f"Zero_Noise_22{name[-1]}", "overtones": "ET-D_NR0305_strain", "higher": "ET-D_NR0065_strain"}
    files = {"strain": strains[name.partition("_")[0]], "acf": "ET-D_acfs"}
    paths = {f"data.ET.{key}": find(folder, f"{stem}_2048Hz.txt") for key, stem in files.items()}
    return paths | {"data.ET.psd": None, "injection": None, "conditioning": None}


def variants(name: str, trials: int, repeats: int) -> dict[str, tuple[dict, int]]:
    """The studies of one configuration: their changes to it, and their numbers of trials."""
    studies = {"firefly": ({}, trials), "full": (FULL, trials)}
    if name == "overtones_3":
        studies |= {"direct": ({"resampling.method": "direct"}, 2), "full_auxiliary": (UNDER_AUXILIARY, 2)}
    if name.startswith("zero_noise"):
        studies["integral"] = UNDER_AUXILIARY | AT_THE_TRUTH, repeats
    return studies


@click.command(help=__doc__)
@click.option("--data", type=options.PATH, help="A folder with the authors' data files. Default: make data with sxs.")
@click.option("--only", type=click.Choice(PARTS), multiple=True, help="zero_noise needs no outside file.")
@click.option("--trials", default=4, show_default=True, help="Of each method.")
@click.option("--repeats", default=10, show_default=True, help="Of the appendix's integral over the amplitudes.")
@options.output("paper-out")
@options.settings
def main(data: Path | None, only: tuple, trials: int, repeats: int, output: Path, settings: tuple) -> None:
    studies, truths = {}, {}
    try:
        for path in [path for part in only or PARTS for path in sorted(CONFIGS.glob(f"{part}*.toml"))]:
            name, config = path.stem, firefly_mpi.load_config(path, options.parsed(settings))
            truths[name] = config.injection
            config = config.replace(authors_data(name, data) if data else {})
            for method, (changes, count) in variants(name, trials, repeats).items():
                if is_first_process():
                    print(f"{name}, {method}", file=sys.stderr, flush=True)
                study = firefly_mpi.trials(config.replace(changes), output / name / method, count=count)
                if len(study.done) < count:
                    raise firefly_mpi.InputError(f"{study.path.parent}: {' '.join(study.warnings)}")
                studies[name, method] = study
    except (firefly_mpi.InputError, firefly_mpi.Stopped) as error:
        if is_first_process():
            print(error, file=sys.stderr)
        sys.exit(75 if isinstance(error, firefly_mpi.Stopped) else 2)
    if is_first_process():
        print(draw_all(studies, truths, output / "figures"))


if __name__ == "__main__":
    main()
