"""The pool, tasks, checkpoints and collective HDF5. The only importer of mpi4py."""
