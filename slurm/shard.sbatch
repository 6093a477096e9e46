#!/bin/bash
# One task of a job array: a shard of the survey on the cores of one node. See submit-array.sh.
#SBATCH --job-name=ohsurvey-shard
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --time=1-00:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=ohsurvey-%A_%a.log
set -eo pipefail
source "${OHSURVEY_SLURM:-slurm}/environment.sh"
shards=$1
shift

run_or_requeue ohsurvey compile
run_or_requeue ohsurvey run "$@" --shard "$SLURM_ARRAY_TASK_ID/$shards" \
    --backend multiprocessing --workers "$SLURM_CPUS_PER_TASK"
