"""The pool, random streams, checkpoints and collective HDF5. The only importer of mpi4py."""
