"""LISA and TianQin, against explicit delays in time, and against lisagwresponse with pytdi."""

import numpy as np
import pytest

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.physics.responses import Site, known_responses
from tests import dense, toy_simulations
from tests.support import ROOT, analyse, library

TEMPLATES = ROOT / "firefly_mpi/templates"
SKY = {"ecliptic_longitude": 1.0, "ecliptic_latitude": 0.5, "psi": 0.6}
EXPONENT = 2j * np.pi * 0.008 - 1 / 120
ONE_MODE = {"model.modes": [220], "injection.modes": {"220": {"amplitude": 1e-17}}, "resampling.n_target": 2000}
ONE_MODE |= {"prior.psi": None, "prior.inclination": None, "sampler.method": "quadrature"}


def channel(kind, name, generation=1, phase=0.7):
    return known_responses()[kind].at(Site(name, 0.0, generation=generation, orbit_phase=phase))


def polarisations(times):
    wave = np.exp(EXPONENT * times)
    return wave.real, 0.6 * wave.imag


def ours(response, times, sky=SKY):
    plus, cross = response.factors(sky, np.array([[EXPONENT]]))
    return ((plus - 0.6j * cross)[0, 0] * np.exp(EXPONENT * times)).real


def by_delays(response, times):
    longitude, latitude, psi = SKY.values()
    k = -np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    west = np.array([np.sin(longitude), -np.cos(longitude), 0])
    p = west * np.cos(psi) + np.cross(k, west) * np.sin(psi)
    q, place, arm = np.cross(k, p), response.positions, response.arm

    def link(a, b, t):
        n = (place[b] - place[a]) / np.linalg.norm(place[b] - place[a])
        change = np.subtract(polarisations(t - arm - k @ place[a]), polarisations(t - k @ place[b]))
        return np.array([(n @ p) ** 2 - (n @ q) ** 2, 2 * (n @ p) * (n @ q)]) @ change / (2 * (1 - k @ n))

    def michelson(a, t):
        b, c = (a + 1) % 3, (a + 2) % 3
        arms = [link(c, a, s) + link(a, c, s - arm) - link(b, a, s) - link(a, b, s - arm) for s in (t, t - 2 * arm)]
        return arms[0] - arms[1]

    x, y, z = (michelson(a, times) - (response.generation - 1) * michelson(a, times - 4 * arm) for a in range(3))
    return (z - x) / 2**0.5 if response.channel == "A" else (x - 2 * y + z) / 6**0.5


@pytest.mark.parametrize("kind", ["lisa", "tianqin"])
@pytest.mark.parametrize("name", "AE")
@pytest.mark.parametrize("generation", [1, 2])
def test_the_response_is_that_of_explicit_delays(kind, name, generation):
    response, times = channel(kind, name, generation), np.linspace(100, 400, 50)
    right = by_delays(response, times)
    np.testing.assert_allclose(
        np.linalg.norm(response.positions - np.roll(response.positions, 1, 0), axis=1), response.arm
    )
    np.testing.assert_allclose(ours(response, times), right, atol=1e-6 * np.abs(right).max())
    projected = response.project(SKY, lambda t: polarisations(t)[0] - 1j * polarisations(t)[1], times)
    np.testing.assert_allclose(projected, right, atol=1e-6 * np.abs(right).max())


def test_a_source_along_an_arm_has_the_response_of_its_neighbours():
    response, times = channel("lisa", "A"), np.linspace(100, 400, 50)
    x, y, z = (response.positions[1] - response.positions[0]) / response.arm
    along, beside = (
        SKY | {"ecliptic_longitude": np.arctan2(y, x), "ecliptic_latitude": np.arcsin(z) + off} for off in (0, 1e-5)
    )
    np.testing.assert_allclose(ours(response, times, along), ours(response, times, beside), atol=1e-4)


@pytest.mark.parametrize("generation", [1, 2])
def test_the_noise_is_that_of_six_independent_links(generation):
    """Each link has its own metrology noise, and each test mass is in one link at once and in its twin an arm later."""
    response, f = channel("lisa", "A", generation), np.array([5e-4, 3e-3, 0.02, 0.08])
    z = np.exp(-2j * np.pi * f * response.arm)
    gains = {}
    for a, weight in enumerate(np.array([-1, 0, 1]) / 2**0.5):
        for other, sign in (((a + 2) % 3, 1), ((a + 1) % 3, -1)):
            common = weight * sign * (1 - z**2) * (1 - z**4) ** (generation - 1)
            gains[other, a], gains[a, other] = gains.get((other, a), 0) + common, gains.get((a, other), 0) + z * common
    metrology = 2.25e-22 * (1 + (2e-3 / f) ** 4) * (2 * np.pi * f / 299_792_458) ** 2
    masses = 9e-30 * (1 + (4e-4 / f) ** 2) * (1 + (f / 8e-3) ** 4) / (2 * np.pi * f * 299_792_458) ** 2
    right = sum(
        abs(gain) ** 2 * metrology + abs(gain + z * gains[b, a]) ** 2 * masses for (a, b), gain in gains.items()
    )
    np.testing.assert_allclose(np.interp(f, *response.noise()), right, rtol=1e-3)


def sky_averaged_power(response, frequencies):
    """The mean of |F₊|² over the sky and over ψ, which is that of (|F₊|² + |F×|²)/2 over the sky."""
    sines, weights = np.polynomial.legendre.leggauss(8)
    longitudes, latitudes = np.meshgrid(np.arange(16) * np.pi / 8, np.arcsin(sines))
    sky = {"ecliptic_longitude": longitudes.ravel(), "ecliptic_latitude": latitudes.ravel(), "psi": 0.0}
    plus, cross = response.factors(sky, 2j * np.pi * frequencies[None])
    power = (np.abs(plus) ** 2 + np.abs(cross) ** 2) / 2
    return np.average(power, axis=0, weights=np.repeat(weights, 16))


@pytest.mark.parametrize("generation", [1, 2])
def test_tianqin_has_its_published_sensitivity(generation):
    """Eq. 13 of Huang et al. (2020), as LEGWORK's `tianqin_psd` has it: with the 10/3 of two sky-averaged channels."""
    f = np.array([3e-5, 1e-4, 1e-3, 7e-3, 0.02])  # The last factor below is a fit, so these stay well under f*.
    arm = 3**0.5 * 1e8
    f_star = 299_792_458 / (2 * np.pi * arm)
    acceleration = 1e-30 * (1 + 1e-4 / f)
    displacement = 4 * acceleration / (2 * np.pi * f) ** 4 + 1e-24
    published = 10 / (3 * arm**2) * displacement * (1 + 0.6 * (f / f_star) ** 2)

    channels = [channel("tianqin", name, generation) for name in "AE"]
    inverse = sum(sky_averaged_power(each, f) / np.interp(f, *each.noise()) for each in channels)
    np.testing.assert_allclose(1 / inverse, published, rtol=0.01)


@pytest.mark.parametrize("network", ["LISA", "TianQin"])
def test_a_ringdown_is_fitted_exactly_once_the_delays_have_passed(network, tmp_path):
    config = firefly_mpi.load_config(
        TEMPLATES / "lisa.toml", ONE_MODE | {"network": network, "injection.noise": "zero"}
    )
    result = analyse(config, tmp_path)
    assert result.posterior["log_likelihood"].max() > -0.2 and not result.warnings
    assert result.posterior["amp_220"].mean() == pytest.approx(1e-17, rel=0.01) and "delays no longer reach" in repr(
        result
    )
    np.testing.assert_array_equal(firefly_mpi.load(tmp_path).waveforms(2)["E"], result.waveforms(2)["E"])


def test_a_simulation_passes_through_the_same_delays_as_the_model(tmp_path):
    """From its peak on, this one is the 220 mode alone, so that mode must fit it exactly."""
    exponent = dense.spectrum("220")(0.95, 0.7) * dense.SOLAR_MASS
    times = np.arange(-100, 400, 0.25)
    h = 0.4 * np.exp(exponent.real * np.abs(times) - 1j * exponent.imag * times)
    folder = toy_simulations.write(tmp_path, {(2, 2): h, (2, -2): h.conj()}, times=times)
    simulation = {"sxs": folder, "final_mass": 2e6, "distance": 5000, "noise": "zero"}
    result = analyse(
        firefly_mpi.load_config(TEMPLATES / "lisa.toml", ONE_MODE).replace(
            {"injection": simulation, "segment.start": 5}
        )
    )
    assert result.truth["optimal_snr"] > 100 and result.posterior["log_likelihood"].max() > -0.2
    unit = 2e6 / 0.95 * dense.SOLAR_MASS
    at_start = 0.4 * np.exp(exponent.real * 5 * 0.95) * unit / (5000 * 3.0857e22 / 299_792_458)
    for name, right in (("final_mass", 2e6), ("final_spin", 0.7), ("amp_220", at_start)):
        assert abs(result.posterior[name].mean() - right) < 0.2 * result.posterior[name].std()


def test_own_series_with_nulls_in_the_band_give_the_injected_remnant():
    """The noise has true nulls, and is made here from the formula."""
    config = firefly_mpi.load_config(TEMPLATES / "lisa.toml", ONE_MODE | {"injection.noise": "zero"})
    count, rng, data = 2**15, np.random.default_rng(0), {}
    f = np.maximum(np.fft.rfftfreq(count, 5.0), 1e-5)
    for name, segment in read_dataset(config).segments.items():
        u, (masses, metrology) = 2 * np.pi * f * segment.response.arm, segment.response.instrument_noise(f)
        links = (
            4 * (1 + np.cos(u) + np.cos(u) ** 2) * masses / (2 * np.pi * f) ** 2
            + (2 + np.cos(u)) * metrology * (2 * np.pi * f) ** 2
        )
        psd = 32 * (np.sin(u) * np.sin(2 * u) / 299_792_458) ** 2 * links
        strain = np.fft.irfft(np.fft.rfft(rng.standard_normal(count)) * np.sqrt(psd / 10))
        strain[count // 2 :][:400] += segment.strain
        data[name] = {"strain": strain, "sample_rate": 0.2, "start_time": segment.actual_start - 5.0 * (count // 2)}
    result = analyse(config.replace({"data": data, "injection": None}))
    mass = result.posterior["final_mass"]
    assert abs(mass.mean() - 2e6) < 3.5 * mass.std() < 3e4 and not result.warnings


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"data.A.psd": "aLIGO"}, "not the noise of this channel"),
        ({"conditioning": None}, "conditioning.sample_rate"),
        ({"data.X": {"antenna": "lisa", "psd": "LISA"}}, "Call it A or E"),
        ({"data.B_A": {"antenna": "tianqin", "psd": "TianQin"}}, "one constellation"),
    ],
)
def test_faults_are_refused(changes, said):
    with pytest.raises(InputError, match=said):
        read_dataset(firefly_mpi.load_config(TEMPLATES / "lisa.toml", changes))


@pytest.mark.long
def test_six_modes_at_an_snr_above_a_thousand():
    result = analyse(firefly_mpi.load_config(TEMPLATES / "lisa.toml"))
    assert result.truth["optimal_snr"] > 1000 and result.evidence["ln_evidence_error"] < 0.01 and not result.warnings
    for name in ("final_mass", "final_spin", "inclination", "amp_330", "amp_221"):
        assert abs(result.posterior[name].mean() - result.truth[name]) < 3.5 * result.posterior[name].std()


def test_the_einstein_telescopes_triangle_has_its_null_stream():
    library("lal")
    segments = read_dataset(firefly_mpi.load_config(TEMPLATES / "et.toml")).segments
    patterns = np.array([segments[f"ET{arm}"].response.patterns({"ra": 1, "dec": 0.3, "psi": 0}) for arm in (1, 2, 3)])
    assert (
        list(segments) == ["ET1", "ET2", "ET3", "CE"]
        and np.abs(patterns.sum(axis=0)).max() < 0.01 < np.abs(patterns).max()
    )


@pytest.mark.interop
@pytest.mark.parametrize("generation", [1, 2])
def test_the_response_is_that_of_lisagwresponse_and_pytdi_on_moving_orbits(generation):
    links, responses, orbits = (
        [12, 23, 31, 13, 32, 21],
        library("lisagwresponse"),
        library("lisaorbits").EqualArmlengthOrbits(),
    )
    from pytdi import michelson

    epoch, times = 4e6, np.arange(0, 700, 0.25)
    centre = orbits.compute_position(np.array([epoch]), [1, 2, 3])[0].mean(axis=0)
    longitude, latitude, psi = SKY.values()
    towards = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])

    class Ringdown(responses.ResponseFromStrain):
        def turned(self, t):
            plus, cross = polarisations(t - epoch - towards @ centre / 299_792_458)
            return (plus + 1j * cross) * np.exp(2j * psi)

        def compute_hplus(self, t):
            return self.turned(t).real

        def compute_hcross(self, t):
            return self.turned(t).imag

    x, y, z = (
        {n: lambda t, n=n, axis=axis: orbits.compute_position(t, [n])[:, 0, axis] for n in (1, 2, 3)}
        for axis in range(3)
    )
    delays = {link: lambda t, link=link: orbits.compute_ltt(t, [link])[:, 0] for link in links}
    source = Ringdown(gw_beta=latitude, gw_lambda=longitude, x=x, y=y, z=z, ltt=delays, orbits=None)
    measured = source.compute_gw_response(epoch + times, links, shift_sun="never")
    etas = {f"eta_{link}": measured[:, index] for index, link in enumerate(links)}
    travel = {f"d_{link}": delay(epoch + times) for link, delay in delays.items()}
    x, y, z = (getattr(michelson, f"{name}{generation}_ETA").build(travel, 4.0)(etas)[600:-200] for name in "XYZ")
    for name, right in (("A", (z - x) / 2**0.5), ("E", (x - 2 * y + z) / 6**0.5)):
        found = ours(channel("lisa", name, generation, np.arctan2(centre[1], centre[0])), times[600:-200])
        print(name, generation, np.linalg.norm(found - right) / np.linalg.norm(right))
        assert np.linalg.norm(found - right) < 0.01 * np.linalg.norm(right)
