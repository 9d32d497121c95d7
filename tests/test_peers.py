"""The .ini files of the ringdown package and of pyRing."""

import math

import numpy as np
import pytest

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.pipeline.priors import parameter_prior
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
    assert (config.prior["inclination"].min, config.prior["amplitude"].max) == (math.pi / 2, 1e-20)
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
        (PYRING, "[Priors]", "braneworld = 1\n[Priors]", "no model of braneworlds"),
        (PYRING, "[Priors]", 'n-ds-modes = {"s": 1, "t": 1}\n[Priors]', "scalar or vector"),
        (PYRING, "fix-t = 0.003", "", "fix-t"),
        (RINGDOWN, "mchi_aligned", "mchiq", "no model 'mchiq'"),
        (RINGDOWN, "ds = 4", "ds = 4\nds = 2", "no valid .ini"),
        (RINGDOWN, "M_min = 35", "M_min = 350", "once converted: prior.final_mass"),
    ],
)
def test_what_we_lack_is_refused_by_name(tmp_path, text, old, new, said):
    with pytest.raises(InputError, match=said):
        converted(tmp_path, text, (old, new))


def test_their_text_is_never_run(tmp_path):
    with pytest.raises(InputError, match="not a plain number"):
        converted(tmp_path, RINGDOWN, ("M_min = 35", f"M_min = open('{tmp_path}/ran', 'w')"))
    assert not (tmp_path / "ran").exists()


@pytest.mark.long
def test_the_published_examples(tmp_path, monkeypatch):
    library("lal")
    (tmp_path / "data").symlink_to(shared("data/gw150914"))
    monkeypatch.chdir(tmp_path)
    found = {
        path.stem: firefly_mpi.convert(path) for path in shared("data/peers").glob("*/*.ini") if "TEOB" not in path.name
    }
    production = found["config_gw150914_production"]
    assert (production.event, production.prior["amp_221"].max, len(found)) == ("GW150914", 6e-20, 6)
    assert found["quick_gw150914_Kerr_221"].prior["inclination"].kind == "isotropic"
    assert (
        "--starts 0,1,2,3\n"
        in command("convert", shared("data/peers/ringdown/ringdown_pipe_config_example.ini")).stderr
    )
    mass = analyse(found["ringdown_fit_config_example"].replace({"sampler.method": "quadrature"})).posterior[
        "final_mass"
    ]
    assert abs(mass.mean() - 68.2) < mass.std() < 10
