"""Injections of SXS simulations."""

import json
import shutil
import socket
import zipfile

import h5py
import numpy as np
import pytest
from scipy.stats import gaussian_kde

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.data.preparation import read_dataset
from tests import dense
from tests.support import QUADRATURE, QUICK, ROOT, analyse, command, flags, shared

TEMPLATE = ROOT / "firefly_mpi/templates/sxs.toml"
OLD, NEW = "data/sxs/SXS_BBH_0305/rhOverM_Asymptotic_GeometricUnits_CoM.h5", "data/sxs/SXS_BBH_2325_Lev2/Strain_N2.h5"


def simulated(file, changes=None):
    papers_noise = {"data.ET.psd": None, "data.ET.acf": shared("data/firefly/ET-D_acfs_2048Hz.txt")}
    return firefly_mpi.load_config(TEMPLATE, papers_noise | {"injection.sxs": shared(file)} | (changes or {}))


def test_the_optimal_snr_from_the_peak():
    def snr(azimuth):
        return read_dataset(simulated(OLD, {"segment.start": 0, "injection.azimuth": azimuth})).truth["optimal_snr"]

    assert snr(0) == pytest.approx(296, rel=0.01)
    around = [snr(azimuth) for azimuth in np.linspace(0, np.pi / 2, 16)]
    assert (min(around), max(around)) == pytest.approx((290, 315), rel=0.01)


@pytest.mark.parametrize(("file", "mass", "spin"), [(OLD, 0.952033, 0.692085), (NEW, 0.951624, 0.686419)])
def test_three_overtones_from_18_m_hold_the_true_remnant(file, mass, spin):
    result = analyse(simulated(file, QUADRATURE | {"resampling.n_target": 4000}))
    truth = result.truth
    assert (truth["final_mass"] / truth["total_mass"], truth["final_spin"]) == pytest.approx((mass, spin), abs=1e-6)
    samples = np.array([result.posterior["final_mass"], result.posterior["final_spin"]])
    density = gaussian_kde(samples)
    assert np.mean(density(samples) > density([truth["final_mass"], truth["final_spin"]])) < 0.9


def test_a_simulation_that_is_one_kerr_mode_equals_the_injection_of_that_mode(tmp_path):
    """With h_2±2 = A exp(∓iωt − t/τ) after the peak, the two kinds of injection must agree in every convention."""
    times, exponent = np.arange(-50, 400, 0.05), dense.spectrum("220")(1 / dense.SOLAR_MASS, 0.7)
    h = 0.4 * np.exp(exponent.real * np.abs(times) - 1j * exponent.imag * times)
    with h5py.File(tmp_path / "rhOverM.h5", "w") as file:
        for m, mode in ((2, h), (-2, h.conj())):
            file[f"Extrapolated_N2.dir/Y_l2_m{m}.dat"] = np.column_stack([times, mode.real, mode.imag])
    common = {"data.ET.antenna": [0.3, 0.8], "source.inclination": 1.0, "segment.start": 5}
    numerical = {"sxs": tmp_path / "rhOverM.h5", "total_mass": 70, "distance": 400, "azimuth": 0.25, "noise": "zero"}
    mode = {"amplitude": 0.4 * 70 * dense.SOLAR_MASS * 299792458 / (400 * 3.0856775814913673e22), "phase": -0.5}
    analytic = {"final_mass": 70, "final_spin": 0.7, "start": 0, "noise": "zero", "modes": {"220": mode}}
    one, other = (
        read_dataset(firefly_mpi.load_config(TEMPLATE, common | {"injection": injection})).segments["ET"].strain
        for injection in (numerical, analytic)
    )
    np.testing.assert_allclose(one, other, atol=0.01 * np.abs(other).max())


def test_memory_is_removed_unless_it_is_kept():
    def last(memory):
        config = simulated(NEW, {"injection.sxs_modes": None, "injection.memory": memory, "injection.peak": "norm"})
        strain = read_dataset(config).segments["ET"].strain
        return abs(strain[-1]) / np.abs(strain).max()

    assert last("remove") < 1e-3 < 0.05 < last("keep")


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"injection.sxs": "SXS_BBH_0305/rhOverN.h5"}, "does not exist"),
        ({"injection.sxs": "SXS:BBH:0305/Lev6/missing.h5"}, "does not exist"),
        ({"injection.sxs_modes": [[3, 3]]}, r"has no mode \[3, 3\]"),
        ({"segment.start": -20}, "the simulation begins only"),
        ({"injection.total_mass": 70}, "either total_mass or final_mass"),
    ],
)
def test_faults_are_told_and_never_reach_the_network(changes, said, monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("it went to the network"))
    with pytest.raises(InputError, match=said):
        read_dataset(simulated(OLD, changes))


def test_an_id_is_loaded_from_the_sxs_cache(tmp_path):
    """The cache is laid out as the sxs package leaves it, with downloads switched off and links to nowhere."""
    folder, cache = shared(NEW).parent, tmp_path / "cache"
    (cache / "SXS:BBH:2325v3.0").mkdir(parents=True)
    (tmp_path / "config.json").write_text(json.dumps({"download": False, "cache": True}))
    links = {}
    for name in ("Strain_N2.h5", "Strain_N2.json"):
        shutil.copy(folder / name, cache / f"SXS:BBH:2325v3.0/Lev2:{name}")
        links[f"Lev2:{name}"] = {"link": f"https://127.0.0.1:1/{name}"}
    metadata = json.loads((folder / "metadata.json").read_text()) | {
        "files": links,
        "DOI_versions": ["", "v3.0"],
        "lev_numbers": [2],
    }
    with zipfile.ZipFile(cache / "simulations_v3.0.0.bz2", "w") as catalogue:
        catalogue.writestr("simulations.json", json.dumps({"SXS:BBH:2325": metadata}))
    env = {"SXSCACHEDIR": str(cache), "SXSCONFIGDIR": str(tmp_path)}
    command("inject", TEMPLATE, "--set", "injection.sxs=SXS:BBH:2325", "-o", tmp_path / "out", env=env)
    expected = read_dataset(firefly_mpi.load_config(TEMPLATE, {"injection.sxs": shared(NEW)}))
    assert json.loads((tmp_path / "out/injection.json").read_text()) == pytest.approx(expected.truth)


@pytest.mark.parametrize("noise", ["gaussian", "strain"])
def test_written_data_give_the_result_of_the_injection(tmp_path, noise):
    changes = QUICK | {"injection.sxs": shared(OLD), "injection.noise": noise}
    if noise == "strain":
        changes |= {
            "data.ET.strain": shared("data/gw150914/H-H1_LOSC_4_V2-1126259446-32.hdf5"),
            "conditioning.f_min": 20,
        }
        changes |= {
            "data.ET.psd": shared("data/gw150914/GW150914_GWTC1_PSD_H1.dat"),
            "segment.reference_time": 1126259455.3,
        }
    command("inject", TEMPLATE, "-o", tmp_path, *flags(changes))
    direct, from_files = analyse(firefly_mpi.load_config(TEMPLATE, changes)), analyse(tmp_path / "analysis.toml")
    assert from_files.dataset.data_id == direct.dataset.data_id
    assert from_files.evidence["ln_evidence"] == pytest.approx(direct.evidence["ln_evidence"], abs=1e-3)
    assert abs(direct.posterior["final_mass"].mean() - 68.2) < 3 * direct.posterior["final_mass"].std()
