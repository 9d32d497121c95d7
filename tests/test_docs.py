"""The manual's commands and examples run, and its tables match the code."""

import os
import re
import sys

import pytest

import firefly_mpi
from firefly_mpi.config import injection, priors, tables
from tests.support import BIN, ROOT, command, library, shared

PAGES = sorted((ROOT / "docs").glob("*.md"))
SECTIONS = {
    "data": [tables.Detector],
    "source": [tables.Source],
    "conditioning": [tables.Conditioning],
    "segment": [tables.SegmentSettings],
    "model": [tables.Model],
    "prior": [priors.ParameterSpec],
    "prior.amplitude": [priors.AmplitudeSpec],
    "sampler": [tables.Sampler],
    "resampling": [tables.Resampling],
    "injection": [injection.Injection],
    "injection.modes and injection.sinusoids": [injection.InjectedMode, injection.InjectedSinusoid],
    "constellation": [tables.Constellation],
    "imr": [tables.Imr],
    "spectroscopy": [tables.Spectroscopy],
    "slurm": [tables.Slurm],
}


def blocks(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL))


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "(?:sh|python)")], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path):
    if page.stem in ("real-data", "simulations", "gw150914"):
        library("lal")
        for path in (
            *shared("data/gw150914").glob("*.hdf5"),
            shared("data/sxs/SXS_BBH_0305"),
            *shared("data/imr").glob("*tdinf*"),
        ):
            (tmp_path / path.name).symlink_to(path)
    options = {"cwd": tmp_path, "timeout": 800, "env": {"PATH": f"{BIN}:{os.environ['PATH']}"}}
    said = command("-euc", blocks(page, "sh"), program="bash", **options).stdout
    said += command("-c", blocks(page, "python"), program=sys.executable, **options).stdout
    assert re.search(r"ln Z|-?\d+\.\d+", said)


@pytest.mark.long
def test_the_notebook_runs_and_shows_its_tables_and_figures(monkeypatch):
    monkeypatch.setenv("PATH", f"{BIN}:{os.environ['PATH']}")
    notebook = library("nbformat").read(ROOT / "examples/first_look.ipynb", 4)
    library("nbclient").NotebookClient(notebook, timeout=200).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in each for each in shown) == 2
    assert any("Mode 221 is found" in each.get("text/html", "") for each in shown)


def test_the_configuration_page_has_every_key_and_default():
    def default(field):
        if field.is_required():
            return "required"
        return "–" if field.default is None or field.default_factory else str(field.default)

    top = {name: field for name, field in firefly_mpi.Config.model_fields.items() if name not in SECTIONS}
    fields = {
        title: {k: v for model in models for k, v in model.model_fields.items()} for title, models in SECTIONS.items()
    }
    expected = {
        title: {key: default(field) for key, field in own.items()}
        for title, own in (fields | {"top level": top}).items()
    }
    sections = (ROOT / "docs/configuration.md").read_text().split("\n## ")[1:]
    assert {
        text.partition("\n")[0]: dict(re.findall(r"^\| `(\w+)` \| (\S+) \|", text, re.MULTILINE)) for text in sections
    } == expected


def test_every_stored_number_and_public_name_is_explained(example_result):
    def absent_from(page, names):
        text = (ROOT / "docs" / page).read_text()
        return [name for name in names if f"`{name}`" not in text]

    diagnostics = {re.sub(r"^(edge_[a-z]+)_.*", r"\1_NAME", name) for name in example_result.diagnostics}
    assert absent_from("diagnostics.md", diagnostics) == []
    assert absent_from("result-format.md", example_result.evidence) == []
    assert absent_from("python-api.md", firefly_mpi.__all__) == []


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
