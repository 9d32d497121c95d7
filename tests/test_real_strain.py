"""Real strain: the open events, and the cases whose right answers the conditioning once hid."""

import numpy as np
import pytest

import firefly_mpi
from firefly_mpi.data.preparation import read_dataset
from tests import mergers
from tests.support import QUICK, ROOT, analyse, codes, command, flags, library, shared

pytestmark = pytest.mark.long

SMALL = {"sampler.method": "quadrature", "resampling.n_w": 1000, "resampling.n_qnm": 300, "resampling.n_target": 10_000}
OVERTONE = {"model.modes": ["220", "221"]}


def case(name, changes=None):
    library("lal")
    return firefly_mpi.load_config(shared(f"cases/{name}.toml"), SMALL | (changes or {}))


def event(pattern, changes=None):
    """The template of `init event`, on the files of one event."""
    library("lal")
    data = {path.name[2:4]: {"strain": path} for path in sorted(shared("data").glob(pattern))}
    template = ROOT / "firefly_mpi/templates/event.toml"
    return firefly_mpi.load_config(template, SMALL | {"data": data, "event": None} | (changes or {}))


def gw150914(changes=None):
    return event("gw150914/*.hdf5", changes)


def mass(result):
    return result.posterior["final_mass"].mean(), result.posterior["final_mass"].std()


def with_and_without_overtone(name, changes=None):
    one, two = (analyse(case(name, (changes or {}) | modes)) for modes in ({}, OVERTONE))
    return one, two, two.evidence["ln_evidence"] - one.evidence["ln_evidence"]


@pytest.mark.parametrize("changes", [{}, {"conditioning": None}])
def test_a_heavy_remnant_has_no_overtone(changes):
    one, _, ln_bayes_factor = with_and_without_overtone("heavy_remnant", changes)
    assert mass(one) == pytest.approx((496, 6), abs=3)
    assert one.derived["optimal_snr"].mean() == pytest.approx(111, rel=0.05)
    assert ln_bayes_factor == pytest.approx(-4, abs=0.5)


def test_a_filter_that_cuts_into_the_band_is_named():
    *results, ln_bayes_factor = with_and_without_overtone("heavy_remnant", {"conditioning.f_min": 30})
    assert ln_bayes_factor > 3
    for result in results:
        assert "filter-moved-answer" in codes(result) and "conditioning.f_min" in result.warnings[0]


def test_raw_o4_strain_gives_the_remnant_and_a_filter_hardly_moves_it():
    raw, _, ln_bayes_factor = with_and_without_overtone("gw250114")
    assert mass(raw) == pytest.approx((73.0, 3.9), abs=0.3) and ln_bayes_factor < 0
    assert raw.posterior["final_spin"].mean() == pytest.approx(0.745, abs=0.01)
    assert raw.diagnostics["chi_squared"] < 1638
    filtered = analyse(case("gw250114", {"conditioning.f_min": 20}))
    assert abs(mass(filtered)[0] - mass(raw)[0]) < 0.25 * mass(raw)[1]
    assert raw.warnings == filtered.warnings == []


def test_a_psd_that_ends_below_nyquist_costs_no_signal():
    short = analyse(case("short_psd"))
    covered = analyse(case("short_psd", {"conditioning.sample_rate": 2048}))
    assert short.derived["optimal_snr"].mean() == pytest.approx(covered.derived["optimal_snr"].mean(), rel=0.02)
    assert short.diagnostics["chi_squared"] == pytest.approx(1638, abs=3 * np.sqrt(2 * 1638))


def test_downsampling_a_sharp_onset_is_named_as_the_cause():
    (warning,) = analyse(case("sharp_onset")).warnings
    assert "conditioning.sample_rate" in warning and "conditioning.f_min" not in warning
    raw = analyse(case("sharp_onset", {"conditioning": None}))
    assert raw.warnings == [] and abs(mass(raw)[0] - 68) < 2.5 * mass(raw)[1]


def placed(time, ra, dec, psi, remnant):
    return {
        "source": {"ra": ra, "dec": dec, "psi": psi},
        "segment": {
            "reference_time": time,
            "reference_mass": remnant,
            "start": 5,
            "duration": 0.2 + 0.2 * (remnant > 200),
        },
        "model": {"modes": ["220"], "polarisation": "generic"},
        "prior.final_mass": [remnant / 2, remnant * 2],
    }


@pytest.mark.parametrize(
    ("pattern", "changes"),
    [
        ("gw150914/*.hdf5", {}),
        ("events/GW150914_16kHz/*", {}),  # Its L1 strain has an offset of 1e-18.
        ("events/GW170104/*", placed(1167559936.61469, 2.338, 0.917, 1.206, 58.2)),
        ("events/GW190521/*.gz", placed(1242442967.445, 3.5, 0.73, 0, 260)),
        ("events/GW250114/*", placed(1420878141.235932, 2.333, 0.190, 1.329, 68.4)),
    ],
)
def test_raw_events_raise_no_alarm_about_the_noise(pattern, changes):
    result = analyse(event(pattern, changes | {"resampling.n_target": 500, "resampling.n_qnm": 3000}))
    assert [warning for warning in result.warnings if warning.code != "prior-edge"] == []
    assert 0.7 < result.diagnostics["chi_squared"] / result.diagnostics["degrees_of_freedom"] < 1.05


def test_the_template_takes_the_raw_strain_where_lalsuite_places_it():
    expected = {"H1": (0.423, 0.57874, -0.45095), "L1": (0.41602, -0.52743, 0.20521)}
    config = gw150914()
    dataset = read_dataset(config)
    assert dataset.unfiltered == {}
    for name, segment in dataset.segments.items():
        patterns = segment.response.patterns(dict(config.source))
        np.testing.assert_allclose([0.4083147 + segment.requested_start, *patterns], expected[name], atol=6e-6)
        assert segment.interval == 1 / 4096 and len(segment.strain) == 819


def test_the_start_may_be_given_in_a_detector():
    at_geocentre = read_dataset(gw150914())
    in_hanford = read_dataset(gw150914({"segment.reference_time": 1126259462.423, "segment.reference_detector": "h1"}))
    assert in_hanford.segments["H1"].requested_start == 0
    assert in_hanford.fingerprint() == at_geocentre.fingerprint()


@pytest.mark.parametrize("noise", ["gaussian", "strain"])
def test_written_data_give_the_result_of_the_injection(tmp_path, noise):
    template = ROOT / "firefly_mpi/templates/sxs.toml"
    changes = QUICK | {"injection.sxs": shared("data/sxs/SXS_BBH_0305"), "injection.noise": noise}
    if noise == "strain":
        changes |= {
            "data.ET.strain": shared("data/gw150914/H-H1_LOSC_4_V2-1126259446-32.hdf5"),
            "data.ET.psd": shared("data/gw150914/GW150914_GWTC1_PSD_H1.dat"),
            "conditioning.f_min": 20,
            "segment.reference_time": 1126259455.3,
        }
    command("inject", template, "-o", tmp_path, *flags(changes))
    direct, from_files = analyse(firefly_mpi.load_config(template, changes)), analyse(tmp_path / "analysis.toml")
    assert firefly_mpi.compare(direct, from_files).runs[1]["ln_evidence_difference"] == pytest.approx(0, abs=1e-3)
    assert abs(direct.posterior["final_mass"].mean() - 68.2) < 3 * direct.posterior["final_mass"].std()


def test_mergers_in_real_noise_come_out_right_and_filters_that_move_them_warn():
    """The first of the injections of benchmarks/conditioning.py."""
    found = mergers.tally([mergers.examine(number) for number in range(36)])
    assert min(found["p_values"].values()) > 0.01 and found["greatest raw ln B"] < 3
    assert found["moved"][0] == found["moved"][1] > 0 and found["false overtones"][0] == found["false overtones"][1]
    assert found["still"][0] < 0.05 * found["still"][1]
