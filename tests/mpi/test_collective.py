"""Run by every rank: mpirun -n 3 python -m pytest --with-mpi tests/mpi"""

import os
import time
from unittest import mock

import h5py
import numpy as np
import pytest
import schwimmbad

from firefly_mpi import InputError
from firefly_mpi.parallel import hdf5
from firefly_mpi.parallel.pool import Pool, RankError
from tests.support import analyse, example

pytestmark = [pytest.mark.mpi, pytest.mark.timeout(150)]


@pytest.fixture
def pool():
    from mpi4py import MPI

    with Pool(MPI.COMM_WORLD) as pool:
        yield pool


def test_every_rank_works_and_gets_the_results_in_order(pool):
    assert isinstance(pool, schwimmbad.MPIPool)
    results = pool.map(lambda task: (task**2, pool.rank), range(7))
    assert [square for square, _ in results] == [task**2 for task in range(7)]
    assert {rank for _, rank in results} == set(range(pool.size))
    assert pool.map(abs, []) == [] and pool.map(abs, [-1]) == [1]


def test_a_slow_rank_is_relieved_of_its_share(pool):
    def work(_):
        time.sleep(0.55 if pool.rank == 1 else 0)
        return pool.rank

    assert pool.map(work, range(24)).count(1) < 8


def test_an_exception_in_one_task_is_raised_on_every_rank(pool):
    with pytest.raises((ZeroDivisionError, RankError), match="division"):
        pool.map(lambda task: 1 / (task - 4), range(6))
    assert pool.map(abs, [-2]) == [2]


def test_each_rank_writes_its_own_rows(pool, mpi_tmp_path):
    if os.environ.get("CI"):
        assert hdf5.is_parallel()
    arrays = {"who": np.full(10, pool.rank), "one": np.ones(1), "none": np.empty((0, 2)), "thin": np.empty((4, 0))}
    path = mpi_tmp_path / "a: file.h5"
    with mock.patch.object(hdf5, "fill", wraps=hdf5.fill) as fill:
        hdf5.write(pool, path, hdf5.Tree(arrays, {"": {"text": "χ²" * 40000, "rank": pool.rank}}))
    with h5py.File(path, locking=False) as file:
        tree = hdf5.read(file)
    assert not hdf5.is_parallel() or fill.call_args.args[2:] == (pool.rank, pool.size)
    assert set(tree.datasets["who"]) == {0}  # Ranks on different CPUs hold different last bits, so all write rank 0's.
    assert tree.datasets["one"] == 1 and tree.attributes[""] == {"text": "χ²" * 40000, "rank": 0}


def test_a_python_prior_gives_the_same_result_on_all_ranks_as_on_one(pool):
    from mpi4py import MPI

    config = example({"model.modes": ["220"], "prior.amplitude.log_density": lambda b, _: -1e21 * np.abs(b[:, 0])})
    together, alone = analyse(config), analyse(config, comm=MPI.COMM_SELF)
    np.testing.assert_equal(together.posterior, alone.posterior)
    assert together.evidence == alone.evidence
    if pool.size > 1:
        with pytest.raises(InputError, match="different analyses"):
            analyse(config.replace({"sampler.nlive": 500 + pool.rank}))
