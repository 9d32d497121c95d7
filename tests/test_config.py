import pytest
from hypothesis import given
from hypothesis import strategies as st

from firefly_mpi import Config, InputError, load_config
from firefly_mpi.config.documents import flattened, parse_settings, read_toml
from firefly_mpi.config.settings import EXAMPLE


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"sampler.nlives": 100}, "sampler.nlives: unknown key. Did you mean 'nlive'?"),
        ({"sampeler.nlive": 100}, "Did you mean 'sampler'?"),
        ({"sampler.n_target": 100}, "It belongs under [resampling]"),
        ({"sampler.seed": 1}, "top of the file"),
        ({"data.ET.strian": "x"}, "data.ET.strian: unknown key. Did you mean 'strain'?"),
        ({"injection.modes.220.phas": 1}, "Did you mean 'phase'?"),
        ({"prior.final_mas": [1, 2]}, "Did you mean 'final_mass'?"),
        ({"prior.amplitud": {"kind": "flat", "max": 1e-20}}, "Did you mean 'amplitude'?"),
        ({"prior.amplitude.maximum": 1}, "prior.amplitude.maximum: unknown key. Did you mean 'max'?"),
        ({"sampler.method": "nestd"}, "Did you mean 'nested'?"),
        ({"prior.final_mass": [100, 50]}, "prior.final_mass: the range from 100 to 50 is empty"),
        ({"prior.final_mass": [50, 50]}, "is empty"),
        ({"prior.final_mass": [0, 50]}, "Keep it above 0"),
        ({"prior.final_mass": None}, "prior.final_mass: it is missing"),
        ({"prior.final_mass": "isotropic"}, "can be isotropic"),
        ({"prior.final_spin": [0, 1]}, "where the Kerr table ends"),
        ({"prior.final_spin": float("nan")}, "finite"),
        ({"prior.final_spin": {"kind": "scipy", "distribution": "poisson"}}, "no continuous distribution"),
        ({"prior.amplitude.kind": "log-uniform"}, "needs a min above 0"),
        ({"prior.amp_330.max": 1e-21}, "not in the model"),
        ({"prior.amp_221.max_ratio": 0.5}, "go together"),
        ({"prior.amp_221": {"max_ratio": 0.5, "relative_to": 221}}, "circle"),
        ({"model.modes": ["220", 220]}, "mode 220 is repeated"),
        ({"model.modes": ["228"]}, "outside the Kerr table"),
        ({"model.modes": []}, "it has 0 modes"),
        ({"source.inclination": 135}, "Angles are in radians"),
        ({"source.inclination": None}, "source.inclination: it is missing"),
        ({"segment.duration": True}, "segment.duration"),
        ({"segment.start": 3, "segment.reference_mass": None}, "needs reference_mass"),
        ({"resampling.n_w": 10**12}, "resampling.n_w: it should be less than or equal to"),
        ({"resampling.n_target": 10**9}, "resampling.n_target"),
        ({"sampler.nlive": 10**8}, "sampler.nlive"),
        ({"data.ET.acf": "acf.txt"}, "Keep one"),
        ({"data.ET.antenna": [0, 0]}, "not both zero"),
        ({"injection": None}, "data.ET.strain: it is missing"),
        ({"data.ET.strain": "strain.txt"}, "would ignore the strain"),
        ({"network": "O6", "data": None}, "network: 'O6' is not allowed"),
        ({"network": "O6", "data": {}}, "network: 'O6' is not allowed"),
        ({"prior.amplitude.kind": "log-unifrom"}, "Did you mean 'log-uniform'?"),
        ({"seed.x": 1}, "seed is not a table"),
    ],
)
def test_a_fault_is_named_with_its_remedy(changes, said):
    with pytest.raises(InputError) as caught:
        load_config(None, changes)
    assert said in str(caught.value)
    assert "\n" not in str(caught.value)


VALUES = st.recursive(
    st.one_of(st.booleans(), st.integers(-5, 10**20), st.floats(), st.text(max_size=4)),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["kind", "min", "max", "x", "220"]), inner, max_size=3)
    ),
    max_leaves=4,
)
KEYS = sorted({key.rsplit(".", cut)[0] for key, _ in flattened(load_config().to_dict()) for cut in range(3)})


@pytest.mark.parametrize("table", sorted({key.partition(".")[0] for key in KEYS}))
@given(st.data(), VALUES)
def test_any_value_gives_a_configuration_or_a_message(table, data, value):
    key = data.draw(st.sampled_from([key for key in KEYS if key.startswith(table)]))
    try:
        config = load_config(None, {key: value})
    except InputError as error:
        assert "the built-in example: " in str(error) or key in str(error)
    else:
        assert Config(**config.to_dict()) == config


def test_slurm_words_need_no_quotes(tmp_path):
    (tmp_path / "run.toml").write_text("time = 00:30:00\naccount = 1234\njob_name = 2026-01-02")
    for table in (read_toml(tmp_path / "run.toml"), parse_settings((tmp_path / "run.toml").read_text().split("\n"))):
        slurm = load_config(None, {"slurm": table}).slurm
        assert (slurm.time, slurm.account, slurm.job_name) == ("00:30:00", "1234", "2026-01-02")


def test_settings_are_toml_values_or_bare_words():
    given = ["a.b=3", "c=[1, 2.5]", "d=flat-b", 'e="220"', "f={ kind = 'flat' }", "g=/some/path=x.txt"]
    expected = {"a.b": 3, "c": [1, 2.5], "d": "flat-b", "e": "220", "f": {"kind": "flat"}, "g": "/some/path=x.txt"}
    assert parse_settings(given) == expected
    for bad in ("nothing", "=3", "a=[1, 2"):
        with pytest.raises(InputError, match="--set"):
            parse_settings([bad])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_configuration_as_people_save_it(tmp_path, encoding):
    text = EXAMPLE.read_text().replace('["220", "221", "222"]', "[220, 221, 222]").replace("data.ET", "data.et")
    (tmp_path / "run.toml").write_text(f"# café\n{text}", encoding=encoding, newline="\r\n")
    assert load_config(tmp_path / "run.toml") == load_config()


def test_paths_count_from_the_file_and_detector_names_have_no_case(tmp_path):
    (tmp_path / "run.toml").write_text(EXAMPLE.read_text().replace('psd = "ET-D"', 'psd = "curves/mine.txt"'))
    config = load_config(tmp_path / "run.toml", {"data.et.noise_column": 3})
    assert (config.data["ET"].psd, config.data["ET"].noise_column) == (str(tmp_path / "curves/mine.txt"), 3)


@pytest.mark.parametrize("kind", ["loguniform", "log_uniform", "Log-Uniform"])
def test_a_priors_kind_may_be_spelt_as_other_codes_do(kind):
    changes = {"prior.final_mass": {"kind": kind, "min": 50, "max": 90}, "prior.amp_221": {"kind": kind, "min": 1e-24}}
    prior = load_config(None, changes).prior
    assert prior["final_mass"].kind == prior["amp_221"].kind == "log-uniform"
