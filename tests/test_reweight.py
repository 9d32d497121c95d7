import shutil

import numpy as np
import pytest
import scipy.stats

import firefly_mpi
from firefly_mpi import InputError
from tests.support import QUADRATURE, analyse, assert_same_file, command, distance, example, flags, reference_config

DRAWS_LEFT_TO_US = dict.fromkeys(["resampling.n_w", "resampling.n_qnm"])
CHANGES = [
    {"prior.amplitude.kind": "flat-b"},
    {"prior.amp_222": {"kind": "log-uniform", "min": 1e-25}},
    {"prior.final_mass": [66, 80], "prior.amplitude.max": 3e-21},
    {"prior.final_spin": scipy.stats.beta(20, 10, scale=0.99)},
    {"prior.final_mass": [68.0, 68.05]},
    {"prior.final_mass": [40, 100]},
]


@pytest.mark.parametrize("changes", CHANGES)
def test_reweighting_agrees_with_a_fresh_run(example_result, changes):
    again = firefly_mpi.reweight(example_result.path, changes | DRAWS_LEFT_TO_US, progress=False)
    fresh = analyse(example(QUADRATURE | changes | DRAWS_LEFT_TO_US))
    error = np.hypot(again.evidence["ln_evidence_error"], fresh.evidence["ln_evidence_error"])
    assert again.evidence["ln_evidence"] == pytest.approx(fresh.evidence["ln_evidence"], abs=3 * error + 1e-3)
    assert np.mean([distance(again.posterior[name], fresh.posterior[name]) for name in fresh.parameters[:5]]) < 0.1


def test_reweighting_there_and_back_gives_the_first_evidence(example_result):
    narrow = firefly_mpi.reweight(
        example_result, {"prior.final_mass": [60, 70], "prior.amplitude.kind": "flat-b"}, progress=False
    )
    back = firefly_mpi.reweight(narrow, {"prior.final_mass": [50, 100], "prior.amplitude.kind": "flat"}, progress=False)
    assert back.evidence["ln_evidence"] == pytest.approx(example_result.evidence["ln_evidence"], abs=0.01)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"prior.final_spin": 0.69}, "it was free, and reweighting cannot fix"),
        ({"prior.delta_f_221": [-0.1, 0.1]}, "it was fixed"),
        ({"prior.inclination": 1.0}, "outside what was sampled"),
        ({"segment.start": 3}, "only prior, resampling and seed"),
    ],
)
def test_freeing_or_fixing_a_parameter_is_refused(example_result, changes, said):
    with pytest.raises(InputError, match=said):
        firefly_mpi.reweight(example_result, changes, progress=False)


def test_a_prior_from_python_is_never_dropped_in_silence(tmp_path):
    from_python = {"model.modes": ["220"], "prior.amplitude.log_density": lambda b, _: np.zeros(len(b))}
    config = example(from_python | DRAWS_LEFT_TO_US)
    path = analyse(config, tmp_path).path
    with pytest.raises(InputError, match="came from Python"):
        firefly_mpi.reweight(path, {"prior.final_mass": [60, 80]}, progress=False)
    assert firefly_mpi.reweight(path, {"prior.amplitude": {"max": 1e-20}}, progress=False).config["prior"][
        "amplitude"
    ] == {"max": 1e-20}


@pytest.mark.long
@pytest.mark.parametrize("method", ["nested", "quadrature"])
def test_the_command_needs_the_result_file_alone_and_gives_one_answer_on_any_ranks(tmp_path, method):
    config = reference_config("overtones_2", QUADRATURE | {"sampler.method": method, "sampler.nlive": 500})
    strain = shutil.copy(config.data["ET"].strain, tmp_path / "strain.txt")
    analyse(config.replace({"data.ET.strain": strain, "resampling.n_target": 2000}), tmp_path / "first")
    strain.unlink()
    for ranks in (None, 3):
        command(
            "reweight",
            tmp_path / "first",
            "-o",
            tmp_path / str(ranks),
            "--no-report",
            *flags({"prior.amplitude.kind": "flat-b"}),
            ranks=ranks,
        )
    assert_same_file(tmp_path / "None/result.h5", tmp_path / "3/result.h5")
