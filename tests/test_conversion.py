import pytest

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.converters.firefly import from_firefly, read_yaml
from firefly_mpi.data.preparation import read_dataset
from tests.support import command, reference_config, refusal, shared

THEIRS = """
label: overtones
sampling_type: firefly
sampling_frequency: 2048
coalescence_time: 6666.0
duration_time: 0.1
det_name: ['ET']
strain_path: {ET: firefly/ET-D_NR0305_strain_2048Hz.txt}
acf_path: {ET: firefly/ET-D_acfs_2048Hz.txt}
inclination: 2.356194490192345
final_mass: 68.20981073643027
delta_t: 18
lmns: ['223']
prior_setting:
  final_mass: {min: 50, max: 100}
  final_spin: {min: 0, max: 0.99}
  amplitude: {type: flat, max: 5}
nested_sampling: {nlive: 2000, dlogz: 0.1, npool: 16}
resampling_setting: {n_MC: 10, n_w: 5e4, n_target: 20000, n_QNM: 5000}
"""


def converted(tmp_path, *replacements):
    text = THEIRS
    for old, new in replacements:
        text = text.replace(old, new)
    (tmp_path / "theirs.yaml").write_text(text)
    return firefly_mpi.Config(**from_firefly(read_yaml(tmp_path / "theirs.yaml")))


@pytest.mark.long
def test_the_authors_configuration_becomes_the_reference_one(tmp_path):
    (tmp_path / "theirs.yaml").write_text(THEIRS, encoding="utf-8-sig")
    done = command("convert", tmp_path / "theirs.yaml", "-o", tmp_path / "ours.toml", cwd=shared("data"))
    assert "ignored keys: label, nested_sampling.npool" in done.stderr
    papers = {"sampler.auxiliary": "flat", "sampler.nlive": 2000, "resampling.method": "two-step"}
    papers |= {"resampling.n_mc": 10, "resampling.n_w": 50_000, "resampling.n_qnm": 5000}
    ours, right = firefly_mpi.load_config(tmp_path / "ours.toml"), reference_config("overtones_3", papers)
    assert ours.replace({"data.ET.sample_rate": None}) == right
    assert read_dataset(ours).data_id == read_dataset(right).data_id


def test_counts_of_overtones_and_a_bound_for_each_mode(tmp_path):
    changes = (
        ("['223']", "[222, '331']"),
        ("flat, max: 5", "quadrature_flat, max: [5, 0.7, 1]"),
        (": firefly\n", ": fullparams\n"),
    )
    config = converted(tmp_path, *changes)
    assert config.model.modes == ["220", "221", "330"] and config.sampler.method == "full"
    bounds = {"amplitude": {"kind": "flat-b", "max": 5e-20}, "amp_221": {"max": 7e-21}, "amp_330": {"max": 1e-20}}
    assert config.to_dict()["prior"].items() >= bounds.items()


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("'223'", "'220'", "a count of overtones"),
        ("delta_t: 18\n", "", "delta_t: it is missing"),
        ("max: 5}", "max: [1, 2]}", "2 values for 3 modes"),
        ("{type: flat, max: 5}", "\n    type: flat\n    max: 1,5", "Write a decimal point"),
        ("2.356194490192345", "3*pi/4", "is not a plain number"),
        ("['ET']", "['ET'", "not valid YAML"),
    ],
)
def test_faults_name_their_key(tmp_path, old, new, said):
    with pytest.raises(InputError, match=said):
        converted(tmp_path, (old, new))


@pytest.mark.parametrize("kind", ["injection", "sxs", "event"])
def test_init_writes_a_valid_commented_configuration(tmp_path, kind):
    command("init", kind, "-o", tmp_path / "new.toml")
    assert firefly_mpi.load_config(tmp_path / "new.toml").model.modes[0] == "220"
    assert (tmp_path / "new.toml").read_text().count("#") > 5
    assert "--overwrite" in refusal("init", kind, "-o", tmp_path / "new.toml")
