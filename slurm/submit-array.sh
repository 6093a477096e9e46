#!/bin/bash
# Submit a survey as a job array, with a merge that waits for it. Prints the two job numbers.
#   slurm/submit-array.sh survey.toml SHARDS [sbatch options]
# The merge gets those options that say where a job runs and who pays, but none about its size.
# OHSURVEY_MERGE_OPTIONS adds others for the merge alone, such as "--time=12:00:00 --mem=8G".
set -eo pipefail
if (($# < 2)) || [[ ! $2 =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: $0 CONFIG.toml SHARDS [sbatch options]" >&2
    exit 2
fi
config=$1 shards=$2
shift 2
OHSURVEY_SLURM=$(cd "$(dirname "$0")" && pwd)
export OHSURVEY_SLURM

SHARED=(account clusters partition qos reservation constraint wckey comment chdir export
    mail-user mail-type nice exclude)

# Whether sbatch takes this word, which may be an abbreviation, for one of the shared options.
is_shared() {
    local name=${1%%=*} option
    [[ $1 == -[AMpqCDx]* ]] && return 0
    for option in "${SHARED[@]}"; do
        [[ ${#name} -ge 5 && --$option == "$name"* ]] && return 0
    done
    return 1
}

names_memory() {
    local word
    for word in "$@"; do [[ $word =~ ^--mem(-per-[a-z]*)?(=|$) ]] && return 0; done
    [[ ${SBATCH_MEM_PER_NODE:-}${SBATCH_MEM_PER_CPU:-} ]]
}

for_shards=("$@") for_merge=() sharing=0
for word in "$@"; do
    # A word without a dash is the value of the option before it.
    if [[ $word == -* ]]; then is_shared "$word" && sharing=1 || sharing=0; fi
    if ((sharing)); then for_merge+=("$word"); fi
done
read -ra extra <<<"${OHSURVEY_MERGE_OPTIONS:-}"
for_merge+=("${extra[@]}")
names_memory "$@" || for_shards+=(--mem-per-cpu=2G)
names_memory "${extra[@]}" || for_merge+=(--mem-per-cpu=2G)
merge_job=("$OHSURVEY_SLURM/merge.sbatch" "$config")

if ! refusal=$(sbatch --test-only "${for_merge[@]}" "${merge_job[@]}" 2>&1); then
    echo "$refusal" >&2
    echo "The merge would be refused, so nothing was submitted. See OHSURVEY_MERGE_OPTIONS." >&2
    exit 2
fi
array=$(sbatch --parsable --array="0-$((shards - 1))" "${for_shards[@]}" \
    "$OHSURVEY_SLURM/shard.sbatch" "$shards" "$config")
echo "array ${array%%;*}"
# Given several clusters, sbatch chooses one, and a dependency holds only there.
[[ $array == *\;* ]] && cluster=--clusters=${array#*;} || cluster=
# After any ending, not only success: the merge then runs and names the shards that are unfinished.
merge=$(sbatch --parsable --dependency="afterany:${array%%;*}" "${for_merge[@]}" \
    ${cluster:+"$cluster"} "${merge_job[@]}")
echo "merge ${merge%%;*}"
