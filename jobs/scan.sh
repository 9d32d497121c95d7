#!/bin/bash
# An array over start times:  sbatch jobs/scan.sh CONFIG OUTPUT 0:30:2 [OPTION...]
# When all its tasks have ended:  firefly-mpi gather OUTPUT
# Give your site's partition and account to sbatch, and have firefly-mpi and its mpirun on PATH.
#SBATCH --array=0-15
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
#SBATCH --requeue

mpirun -n "$SLURM_NTASKS" firefly-mpi scan "$1" -o "$2" --starts="$3" "${@:4}" &

# Two minutes before the time limit the run saves its work and exits with 75. The job then requeues itself.
trap 'kill -USR1 $!' USR1
wait $!
status=$?
if [ $status -gt 128 ]; then
    wait $!
    status=$?
fi
if [ $status = 75 ]; then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit $status
