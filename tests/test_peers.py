"""The .ini files of the ringdown package and of pyRing."""

import math

import numpy as np
import pytest

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.models.priors import parameter_prior
from tests.support import analyse, command, library, shared

RINGDOWN = """
[Model]
name = mchi_aligned
modes = (1, -2, 2, 2, 0), (-1, -2, 2, 2, 0)
[target]
t0 = 1126259462.4
ra = 1.95  # a comment
dec = -1.27
psi = 0.82
duration = 0.1
[prior]
A_scale = 1e-20
flat_A = true
M_min = 35
M_max = 140
cosi_max = 0
dg_min = [None, -0.2]
dg_max = [None, 0.5]
[data]
ifos = ['H1', 'L1']
path = {i}-{ifo}_GWOSC_16KHZ_R1-1126259447-32.hdf5
[condition]
flow = 20
ds = 4
"""
PYRING = """
[input]
data-L1 = l1.txt
detectors = L1
ref-det = L1
trigtime = 1126259462.4
template = Damped-sinusoids
[Priors]
fix-t = 0.003
fix-ra = 1
fix-dec = 0
logA_t_0-min = -21
"""


def converted(tmp_path, text, *replacements):
    for old, new in replacements:
        text = text.replace(old, new)
    (tmp_path / "theirs.ini").write_text(text)
    return firefly_mpi.convert(tmp_path / "theirs.ini", tmp_path / "ours.toml", overwrite=True)


def test_older_keys_and_conventions_of_ringdown_carry_over(tmp_path, capsys):
    config = converted(tmp_path, RINGDOWN)
    assert config == firefly_mpi.load_config(tmp_path / "ours.toml") and "nearest sample" in capsys.readouterr().err
    assert config.model.modes == ["220", "2-20"] and config.model.deviations == "exponential"
    assert (config.prior["delta_tau_2-20"].min, config.prior["delta_tau_2-20"].max) == (-0.5, 0.2)
    assert (config.prior["inclination"].min, config.prior["amplitude"].max) == (math.pi / 2, 2e-19)
    assert (config.conditioning.sample_rate, config.conditioning.f_min) == (4096, 20)
    assert config.data["L1"].strain.endswith("/L-L1_GWOSC_16KHZ_R1-1126259447-32.hdf5")


def test_ringdowns_sinusoids_are_uniform_in_their_damping_rate(tmp_path):
    free = ("M_min = 35", "f_min = 100\nf_max = 400\ng_min = 50\ng_max = 950")
    config = converted(tmp_path, RINGDOWN, ("(1, -2, 2, 2, 0), (-1, -2, 2, 2, 0)", "1"), free)
    np.testing.assert_allclose(1 / parameter_prior(config).free["damping_time_s1"].ppf([0, 0.25, 0.5]), [950, 725, 500])


def test_pyrings_sinusoid_keeps_its_strain(tmp_path):
    config = converted(tmp_path, PYRING)
    plus, cross = config.model.build().polarisations({"inclination": np.array([config.source.inclination])})
    np.testing.assert_allclose(config.prior["amplitude"].min * np.r_[plus[0], cross[0]], [1e-21, -1e-21], rtol=1e-5)
    assert config.segment.seconds(config.segment.start) == 0.003 and config.segment.reference_detector == "L1"


@pytest.mark.parametrize(
    ("text", "old", "new", "said"),
    [
        (PYRING, "Damped-sinusoids", "MMRDNP", "no model 'MMRDNP'"),
        (PYRING, "Damped-sinusoids", "Kerr\nbraneworld = 1", "no model of braneworlds"),
        (PYRING, "[Priors]", 'n-ds-modes = {"s": 1, "t": 1}\n[Priors]', "scalar or vector"),
        (PYRING, "fix-t = 0.003", "", "fix-t"),
        (RINGDOWN, "mchi_aligned", "mchiq", "no model 'mchiq'"),
        (RINGDOWN, "ds = 4", "ds = 4\nds = 2", "no valid .ini"),
        (RINGDOWN, "A_scale = 1e-20", "a_scale_max = 0", "a_scale_max: '0' is not a number above 0"),
        (RINGDOWN, "name = mchi_aligned", "nmodes = 0", "nmodes: '0' is not a count from 1 to 16"),
        (RINGDOWN, "M_min = 35", "M_min = 350", "once converted: prior.final_mass"),
    ],
)
def test_what_we_lack_is_refused_by_name(tmp_path, text, old, new, said):
    with pytest.raises(InputError, match=said):
        converted(tmp_path, text, (old, new))


KERR = PYRING.replace("Damped-sinusoids", "Kerr\nreference-amplitude = 1e-21\namp-non-prec-sym = 1")


@pytest.mark.parametrize(
    ("text", "old", "new", "key"),
    [
        (RINGDOWN, "ds = 4", "ds = 4\nf_max = 500", "condition.f_max"),
        (RINGDOWN, "ds = 4", "ds = 4\ndigital_filter = False", "condition.digital_filter"),
        (RINGDOWN, "[condition]", "slide = {'H1': 1}\n[condition]", "data.slide"),
        (RINGDOWN, "[condition]", "[acf]\nmethod = td\n[condition]", "acf.method"),
        (RINGDOWN, "[condition]", "[run]\nprior = True\n[condition]", "run.prior"),
        (RINGDOWN, "M_min", "chi_max = 0.999\nM_min", "prior.chi_max"),
        (RINGDOWN, "M_min", "f_min = 200\nM_min", "prior.f_min"),
        (
            RINGDOWN,
            "A_scale = 1e-20\nflat_A",
            "a_scale_max = 1e-20\nflat_amplitude_prior",
            "prior.flat_amplitude_prior",
        ),
        (PYRING, "[Priors]", "f-max-bp = 500\n[Priors]", "input.f-max-bp"),
        (PYRING, "[Priors]", "truncate = 0\n[Priors]", "input.truncate"),
        (PYRING, "[Priors]", 'n-ds-modes = {"t": 2}\n[Priors]', "Priors.loga_t_0-min"),
        (PYRING, "fix-t", "ds-amp-flat-prior = 1\nfix-t", "Priors.ds-amp-flat-prior"),
        (KERR, "fix-t", "fix-phi2220 = 1\nfix-t", "Priors.fix-phi2220"),
        (KERR, "fix-t", "phi2220-min = 0\nphi2220-max = 3\nfix-t", "Priors.phi2220-min"),
        (KERR, "[Priors]", "prior-reweight = Mf\n[Priors]", "input.prior-reweight"),
    ],
)
def test_a_key_that_cannot_be_carried_stops_it_unless_it_is_forced(tmp_path, text, old, new, key):
    with pytest.raises(InputError, match=f"(?s)cannot be carried over:\n  {key}: .*force"):
        converted(tmp_path, text, (old, new))
    firefly_mpi.convert(tmp_path / "theirs.ini", tmp_path / "forced.toml", force=True)
    assert (tmp_path / "forced.toml").read_text().startswith(f"# WARNING: {key} is not carried over")


def test_an_unknown_key_heads_the_file_and_a_harmless_one_does_not(tmp_path, capsys):
    more = "[DEFAULT]\nsite = GWOSC\n[run]\nnum_samples = 9\n[acf]\nmethod = fd\n[condition]"
    config = converted(tmp_path, RINGDOWN, ("[condition]", more), ("_GWOSC_", "_%(site)s_"))
    assert "WARNING" not in capsys.readouterr().err and "L1_GWOSC_16" in config.data["L1"].strain
    converted(tmp_path, RINGDOWN, ("M_min", "chi_mx = 0.9\nM_min"))
    assert "prior.chi_mx" in capsys.readouterr().err
    assert "WARNING" in (first := (tmp_path / "ours.toml").read_text().splitlines()[0]) and "prior.chi_mx" in first


def test_ringdowns_open_data_are_fetched_by_the_date(tmp_path):
    config = converted(tmp_path, RINGDOWN, ("path = {i}-{ifo}_GWOSC_16KHZ_R1-1126259447-32.hdf5", "channel = GWOSC"))
    assert (config.event, config.data["H1"].strain, config.conditioning.sample_rate) == ("GW150914", None, 1024)


def test_a_mirror_image_is_the_same_mode(tmp_path):
    assert converted(tmp_path, RINGDOWN, ("(1, -2, 2, 2, 0)", "(1, -2, 2, -2, 0)")).model.modes == ["220", "2-20"]


def test_pyrings_priors_are_those_of_its_source(tmp_path):
    more = "kerr-modes = [(2,2,2,0),(2,3,3,0)]\ndtau-tgr-modes = [(3,3,0)]\nmax-Kerr-amp-ratio = 0.5\n[Priors]"
    prior = converted(tmp_path, KERR, ("[Priors]", f"{more}\nA2220-max = 9\nA2330-min = 1\nA2330-max = 2")).prior
    assert (prior["delta_tau_330"].min, prior["amp_330"].max_ratio, prior["amp_330"].max) == (-0.9, 0.5, 2e-21)
    assert prior["amp_220"].max == 5e-20  # pyRing ignores one end alone.


@pytest.mark.long
def test_the_forms_that_users_have(tmp_path, monkeypatch):
    library("lal")
    for path in (*shared("data/gw150914").glob("*.hdf5"), shared("cases/peers/two.json")):
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)
    found = {path.stem: firefly_mpi.convert(path) for path in shared("cases/peers").glob("*.ini")}
    assert np.median(analyse(found["flat_amplitude"]).posterior["final_mass"]) == pytest.approx(72.7, abs=0.7)
    assert found["old_gaussian"].prior["amplitude"].max == pytest.approx(2 * math.sqrt(math.pi) * 5e-21, rel=0.01)
    tested = found["perturb_f"]
    assert {key: (own.min, own.max) for key, own in tested.prior.items() if key.startswith("delta")} == {
        "delta_f_221": (-0.5, 0.5),
        "delta_tau_221": (-0.5, 0.5),
    }
    assert tested.model.deviations == "exponential" and found["imr_group"].imr.label == "B"
    alone = found["one_detector"]
    assert (alone.data["H1"].antenna, alone.segment.reference_time) == ((1, 0), 1126259462.4232)
    face_off = found["pyring_face_off"]
    assert (face_off.source.inclination, face_off.prior["amp_221"].max) == (math.pi, 5e-20)


def test_their_text_is_never_run(tmp_path):
    with pytest.raises(InputError, match="not a plain number"):
        converted(tmp_path, RINGDOWN, ("M_min = 35", f"M_min = open('{tmp_path}/ran', 'w')"))
    assert not (tmp_path / "ran").exists()


@pytest.mark.long
def test_the_published_examples(tmp_path, monkeypatch):
    library("lal")
    (tmp_path / "data").symlink_to(shared("data/gw150914"))
    monkeypatch.chdir(tmp_path)
    found = {path.stem: firefly_mpi.convert(path) for path in shared("data/peers").glob("*/*.ini")}
    production = found["config_gw150914_production"]
    assert (production.event, production.prior["amp_221"].max, len(found)) == ("GW150914", 6e-20, 7)
    assert found["quick_gw150914_Kerr_221"].prior["inclination"].kind == "isotropic"
    assert (
        "--starts 0,1,2,3\n"
        in command("convert", shared("data/peers/ringdown/ringdown_pipe_config_example.ini")).stderr
    )
    mass = analyse(found["ringdown_fit_config_example"].replace({"sampler.method": "quadrature"})).posterior[
        "final_mass"
    ]
    assert abs(mass.mean() - 68.2) < mass.std() < 10
