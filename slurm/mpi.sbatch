#!/bin/bash
# One MPI job: rank 0 hands out work to the others, and merges at the end.
#   sbatch --ntasks=256 --mem-per-cpu=2G slurm/mpi.sbatch survey.toml [options of `ohsurvey run`]
#SBATCH --job-name=ohsurvey
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --time=1-00:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=ohsurvey-%j.log
set -eo pipefail
# SLURM runs a copy of this file, so set OHSURVEY_SLURM unless you submit from beside slurm/.
source "${OHSURVEY_SLURM:-slurm}/environment.sh"

run_or_requeue ohsurvey compile
run_or_requeue srun --kill-on-bad-exit=1 ohsurvey run "$@" --backend mpi
