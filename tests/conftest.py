import os

# Before NumPy loads: the tests' ranks need the cores.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.support")
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--more-histories", default=1, help="Try this many times more cases in test_any_history.py.")


def pytest_ignore_collect(collection_path, config):
    """tests/mpi runs under mpirun, which test_parallel.py starts."""
    return True if collection_path.name == "mpi" and not config.getoption("--with-mpi") else None


@pytest.fixture(scope="session")
def example_result(tmp_path_factory):
    from tests.support import analyse, example

    return analyse(example(), tmp_path_factory.mktemp("example"))


@pytest.fixture(scope="session")
def example_scan(tmp_path_factory):
    import firefly_mpi
    from tests.support import example

    config, folder = example({"model.modes": ["220"], "resampling.n_target": 1000}), tmp_path_factory.mktemp("scan")
    return firefly_mpi.scan(config, folder, starts=[5, 10], modes=[[220], [220, 221]], progress=False)
