"""Many analyses at once: scans, trials, calibration and Slurm jobs."""
