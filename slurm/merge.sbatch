#!/bin/bash
# Merge a run's parts into its catalogue, or say what is still missing.
#   sbatch --mem-per-cpu=2G slurm/merge.sbatch survey.toml
#SBATCH --job-name=ohsurvey-merge
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=ohsurvey-merge-%j.log
set -eo pipefail
source "${OHSURVEY_SLURM:-slurm}/environment.sh"

ohsurvey merge "$@"
