"""The weights of an IMR posterior's samples, against the Gaussian that they make of an even grid."""

import numpy as np
import pytest
from scipy import stats

import firefly_mpi

MASS = stats.norm(62, 2)
TIME = stats.norm(0.01, 0.001)


def configured(folder, column="weight", scale=1.0, **tables):
    """Without their weights, the samples have a mass of 75 ± 14 and a time of 0.0165."""
    masses = np.linspace(50, 100, 5001)
    times = TIME.mean() + TIME.std() * (masses - MASS.mean()) / MASS.std()
    rows = np.column_stack([masses, times, scale * MASS.pdf(masses)])
    path = folder / "samples.dat"
    np.savetxt(path, np.random.default_rng(0).permutation(rows), header=f"final_mass geocent_time {column}")
    data = {"ET": {"psd": "ET-D", "antenna": "et-sky-average", "strain": str(folder / "unread.txt")}}
    return firefly_mpi.Config(imr={"samples": path}, data=data, **tables)


@pytest.mark.parametrize(("column", "scale"), [("weight", 1.0), ("weights", 1e-30)])
def test_the_reference_mass_and_time_are_weighted_medians(tmp_path, column, scale):
    segment = configured(tmp_path, column, scale).segment
    # The weights are worth 700 samples. A median of so many scatters by 0.05 standard deviations.
    assert segment.reference_mass == pytest.approx(MASS.median(), abs=0.15 * MASS.std())
    assert segment.reference_time == pytest.approx(TIME.median(), abs=0.15 * TIME.std())


def test_a_prior_from_the_samples_has_their_weighted_mean_and_width(tmp_path):
    values = configured(tmp_path, prior={"final_mass": "imr"}).prior["final_mass"].values
    assert np.mean(values) == pytest.approx(MASS.mean(), abs=0.15 * MASS.std())
    assert np.std(values) == pytest.approx(MASS.std(), rel=0.1)
