#!/bin/bash
# One analysis under MPI:  sbatch jobs/run.sh CONFIG OUTPUT [OPTION...]
# Give your site's partition and account to sbatch, and have firefly-mpi and its mpirun on PATH.
#SBATCH --ntasks=16
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
#SBATCH --requeue

mpirun -n "$SLURM_NTASKS" firefly-mpi run "$1" -o "$2" "${@:3}" &

# Two minutes before the time limit the run saves its work and exits with 75. The job then requeues itself.
trap 'kill -USR1 $!' USR1
wait $!
status=$?
if [ $status -gt 128 ]; then
    wait $!
    status=$?
fi
if [ $status = 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
