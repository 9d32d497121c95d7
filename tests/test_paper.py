import sys

import pytest

import firefly_mpi
from firefly_mpi.data.preparation import read_dataset
from tests.support import QUICK, ROOT, command, flags, reference_config, shared

SCRIPT = ROOT / "scripts/reproduce_paper.py"


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "case"),
    [
        ("higher_modes_20", "higher_modes"),
        *((f"{part}_{n}",) * 2 for part in ("overtones", "zero_noise") for n in (1, 2, 3)),
    ],
)
def test_with_the_authors_files_each_configuration_is_the_reference_one(name, case, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    from reproduce_paper import authors_data

    ours = firefly_mpi.load_config(ROOT / f"configs/{name}.toml", authors_data(name, shared("data")))
    assert ours == reference_config(case, {"sampler.auxiliary": "flat", "resampling.method": "two-step"})
    assert len(read_dataset(ours).segments["ET"].strain) == 204


@pytest.mark.long
def test_the_zero_noise_part_needs_no_outside_file(tmp_path):
    small = QUICK | {"sampler.nlive": 150, "sampler.moves": 2, "resampling.n_target": 500}
    arguments = [SCRIPT, "--only", "zero_noise", "--trials", 2, "--repeats", 2, "-o", tmp_path, *flags(small)]
    assert "zero_noise_3" in command(*arguments, program=sys.executable, ranks=2, timeout=280).stdout
    expected = {"gaussian_integrals", *(f"{name}_zero_noise" for name in ("pp", "wasserstein", "evidences"))}
    expected |= {f"posterior_zero_noise_{count}" for count in (1, 2, 3)}
    assert {path.stem for path in (tmp_path / "figures").glob("*.pdf")} == expected
