#!/bin/bash
# Submit a survey as a job array, with a merge that waits for it. Prints the two job numbers.
#   slurm/submit-array.sh survey.toml SHARDS [sbatch options for the shards]
set -euo pipefail
if (($# < 2)) || [[ ! $2 =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: $0 CONFIG.toml SHARDS [sbatch options]" >&2
    exit 2
fi
config=$1 shards=$2
shift 2
OHSURVEY_SLURM=$(cd "$(dirname "$0")" && pwd)
export OHSURVEY_SLURM

array=$(sbatch --parsable --array="0-$((shards - 1))" "$@" \
    "$OHSURVEY_SLURM/shard.sbatch" "$shards" "$config")
# After any ending, not only success: the merge then runs and names the shards that are unfinished.
merge=$(sbatch --parsable --dependency="afterany:${array%%;*}" \
    "$OHSURVEY_SLURM/merge.sbatch" "$config")
echo "array ${array%%;*}"
echo "merge ${merge%%;*}"
