#!/bin/bash
# A dask cluster inside one job: a scheduler, a worker for each task, and ohsurvey as the client.
#   sbatch --ntasks=256 --mem-per-cpu=2G slurm/dask.sbatch survey.toml [options of `ohsurvey run`]
#SBATCH --job-name=ohsurvey-dask
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --time=1-00:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=ohsurvey-%j.log
set -eo pipefail
source "${OHSURVEY_SLURM:-slurm}/environment.sh"

# Whoever can reach a dask scheduler can run code as you. One node needs only loopback; several
# need the cluster's private network, which you must name (`ip -brief address` lists them).
if ((SLURM_JOB_NUM_NODES == 1)); then
    interface=${OHSURVEY_INTERFACE:-lo}
else
    interface=${OHSURVEY_INTERFACE:?name the private network interface, such as ib0}
fi
# Each attempt has a file of its own, or the clean-up of a requeued job could stop the next scheduler.
scheduler_file=$PWD/dask-$SLURM_JOB_ID-${SLURM_RESTART_COUNT:-0}.json
export DASK_TEMPORARY_DIRECTORY=${JOBFS:-${TMPDIR:-/tmp}}
export DASK_LOGGING__DISTRIBUTED=warning
# A pause would free no memory. A worker that outgrows its share is killed and replaced instead.
export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False

# A worker's share, in MiB. Of a node's --mem, each core has an equal part; 0 is no limit.
per_core=${SLURM_MEM_PER_CPU:-$((${SLURM_MEM_PER_NODE:-0} / ${SLURM_CPUS_ON_NODE:-1}))}
memory=$((per_core * ${SLURM_CPUS_PER_TASK:-1}))

run_or_requeue ohsurvey compile

# dask often logs harmless tracebacks as it closes, which would bury the run's own messages.
dask_output=$PWD/dask-$SLURM_JOB_ID.out
echo "Messages from dask itself go to $dask_output."

rm -f "$PWD/dask-$SLURM_JOB_ID"-*.json
dask scheduler --interface "$interface" --port 0 --no-dashboard --dashboard-address 127.0.0.1:0 \
    --scheduler-file "$scheduler_file" &>>"$dask_output" &
scheduler=$!
until [[ -s $scheduler_file ]]; do
    kill -0 "$scheduler" 2>/dev/null || { echo "The dask scheduler did not start."; exit 1; }
    sleep 1
done
{
    srun --kill-on-bad-exit=0 dask worker --scheduler-file "$scheduler_file" \
        --interface "$interface" --nworkers 1 --nthreads 1 --no-dashboard \
        --memory-limit "${memory}MiB" --dashboard-address 127.0.0.1:0 \
        --death-timeout 60 || true
    # No worker is left. Without this, the run would wait for one until the time limit.
    kill "$scheduler"
} &>>"$dask_output" &

shut_down() {
    [[ -s $scheduler_file ]] || return 0
    timeout --foreground 60 python -c 'import sys, distributed
distributed.Client(scheduler_file=sys.argv[1], timeout=5).shutdown()' "$scheduler_file" \
        &>>"$dask_output" && wait || true
    rm -f "$scheduler_file"
}
trap shut_down EXIT

run_or_requeue ohsurvey run "$@" --scheduler "$scheduler_file"
