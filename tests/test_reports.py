"""Reports, drawn from their files alone, and exports, opened by the real libraries."""

import csv
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import firefly_mpi
from firefly_mpi.cli import main, options
from firefly_mpi.inference.weights import pareto_index
from firefly_mpi.plot import drawings
from firefly_mpi.reports import pages
from tests.folders import launch
from tests.support import absent, analyse, command, example, library

ONE_MODE = {"model.modes": ["220"], "resampling.n_target": 1000}
MARKUP = "<b>$x^$ & <script>alert(1)"


@pytest.fixture
def figures_are_not_drawn(monkeypatch):
    monkeypatch.setattr(pages, "picture_of", lambda _: pages.Picture(1.0, {"png": b"png", "pdf": b"pdf"}))


def figures_of(file, folder):
    """Draw from a copy of the file, with nothing beside it."""
    folder.mkdir()
    page = firefly_mpi.report(shutil.copy(file, folder)).read_text()
    names = re.findall(r'<img alt="(\w+)"', page)
    assert not re.findall(r'(?:src|href)="(?!data:|#)|<script|url\(', page)
    for name in names:
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    return names


@pytest.mark.long
def test_the_report_of_a_run_in_a_browser(tmp_path):
    result = analyse(example(ONE_MODE | {"prior.final_mass": [50, 65]}), tmp_path / "run")
    assert figures_of(result.path, tmp_path / "copy") == ["waveform", "corner", "spectrum", "findings"]
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        absent("there is no Chromium on PATH")
    probe = """<script>onload = () => {
        const inView = [...document.querySelectorAll("img, table")].filter(each => each.checkVisibility());
        document.querySelectorAll("details").forEach(each => each.open = true);
        document.body.style.width = "358px";
        const fitsAPhone = document.body.scrollWidth <= 390;
        const areDrawn = [...document.images].every(each => each.naturalWidth > 500);
        document.title = [inView.map(each => each.alt), fitsAPhone, areDrawn];
    }</script>"""
    (tmp_path / "probe.html").write_text((tmp_path / "copy/report.html").read_text() + probe)
    switches = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    switches += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]
    switches += ["--no-sandbox"] * (os.geteuid() == 0) + [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    shown = subprocess.run(
        [browser, *switches, (tmp_path / "probe.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>waveform,true,true</title>" in shown
    assert shown.index("of its prior") < shown.index("<img") < shown.index("<table")


def test_the_reports_of_a_scan_and_of_trials(tmp_path, example_scan):
    assert figures_of(example_scan.path, tmp_path / "a") == [
        "findings",
        "bayes_factors",
        "remnant",
        "amplitudes",
        "decay",
    ]
    trials = firefly_mpi.trials(example(ONE_MODE), tmp_path / "trials", count=2, progress=False)
    assert figures_of(trials.path, tmp_path / "b") == ["evidences", "corner", "pp", "wasserstein"]


def test_users_text_stays_text(tmp_path, monkeypatch):
    results = [analyse(example(ONE_MODE | {"seed": seed}), tmp_path / f"{MARKUP}{seed}") for seed in (1, 2)]
    monkeypatch.chdir(tmp_path)
    summary = launch("compare", *(each.path.parent.name for each in results)).summary
    assert summary["runs"][1]["ln_evidence_difference"] is None
    page = (tmp_path / "firefly-comparison/report.html").read_text()
    assert "&lt;script&gt;" in page and "<script" not in page and "<b>$" not in page
    with_labels = next(drawings.of_runs(firefly_mpi.load(tmp_path / "firefly-comparison")))
    assert pages.picture_of(with_labels).contents["png"].startswith(b"\x89PNG")


@pytest.mark.usefixtures("figures_are_not_drawn")
def test_a_result_with_no_file_gets_a_report_that_names_its_data_and_priors(tmp_path):
    result = analyse(example(ONE_MODE | {"segment.start": 3}))
    with pytest.raises(firefly_mpi.InputError, match="its report needs a folder"):
        firefly_mpi.report(result)
    page = firefly_mpi.report(result, tmp_path).read_text()
    for words in ("0.1 s from 3 M after time 0", "uniform, min 50, max 100", "final_mass [M☉]"):
        assert words in page


def test_a_failure_to_draw_costs_no_result(example_result, monkeypatch, capsys):
    monkeypatch.setattr(pages, "picture_of", lambda *_: 1 / 0)
    options.conclude(example_result, no_report=False, as_json=False)
    said = capsys.readouterr()
    assert "final_mass" in said.out and "the result is safe" in said.err


def test_a_notebook_shows_a_table(example_result):
    shown = example_result._repr_html_()
    assert shown.partition("</table>")[0].count("<tr>") == 1 + len(example_result.parameters) + 1 and "ln Z" in shown


def test_csv_holds_every_digit(example_result, tmp_path):
    def export(name):
        return main._outcome(["export", str(example_result.path), "-o", str(tmp_path / name)])

    assert export("samples.csv")[0] == 0
    with open(tmp_path / "samples.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    for name, values in (example_result.posterior | example_result.derived).items():
        np.testing.assert_array_equal([float(row[name]) for row in rows], values)
    for name, words in (("samples.csv", "exists"), ("samples.xlsx", "the ending chooses")):
        status, said = export(name)
        assert status == 2 and words in said


@pytest.mark.interop
def test_arviz_opens_the_netcdf_file(example_result, tmp_path):
    arviz = library("arviz")
    command("export", example_result.path, "-o", tmp_path / "samples.nc")
    for data in (arviz.from_netcdf(tmp_path / "samples.nc"), example_result.to_arviz()):
        np.testing.assert_array_equal(data["posterior"]["amp_221"], example_result.posterior["amp_221"][None])
        assert data["posterior"].attrs["ln_evidence"] == example_result.evidence["ln_evidence"]
        assert "final_mass" in arviz.summary(data, kind="stats").index


@pytest.mark.interop
def test_bilby_and_pesummary_open_the_bilby_result(example_result, tmp_path):
    bilby, masses = library("bilby"), example_result.posterior["final_mass"]
    library("pesummary")
    from pesummary.io import read

    command("export", example_result.path, "-o", tmp_path / "samples.json", "--format", "bilby")
    for result in (bilby.core.result.read_in_result(str(tmp_path / "samples.json")), example_result.to_bilby()):
        np.testing.assert_array_equal(result.posterior["final_mass"], masses)
        assert result.log_evidence == example_result.evidence["ln_evidence"]
        assert result.injection_parameters["final_spin"] == 0.692085
        assert result.get_one_dimensional_median_and_error_bar("final_mass").median == np.median(masses)
    for package in ("core", "gw"):
        np.testing.assert_array_equal(
            read(str(tmp_path / "samples.json"), package=package).samples_dict["final_mass"], masses
        )


@pytest.mark.interop
def test_bilby_draws_the_priors_and_prints_the_amplitudes(example_result, tmp_path):
    example_result.export(tmp_path / "samples.json")
    result = library("bilby").core.result.read_in_result(str(tmp_path / "samples.json"))
    assert (result.priors["final_mass"].minimum, result.priors["amp_220"].maximum) == (50, 5e-20)
    titles = [panel.get_title() for panel in result.plot_corner(priors=True, save=False).axes]
    assert any(f"{np.median(example_result.posterior['amp_220']) / 1e-21:.2f}" in title for title in titles)
    assert example_result.to_arviz()["posterior"]["amp_220"].attrs["units"] == "strain"


@pytest.mark.interop
def test_the_pareto_index_is_arvizs():
    ln_weights, arviz = 2 * np.random.default_rng(0).standard_normal(20_000), library("arviz")
    theirs = arviz.psislw(ln_weights.copy())[1]
    assert pareto_index(np.exp(ln_weights)) == pytest.approx(float(theirs), abs=0.02)
