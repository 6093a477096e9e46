# Sourced by every job. Edit this part for your cluster; the rest can stay.
if [[ -d /fred ]]; then  # OzSTAR, where a module's version must be given.
    module purge
    module load gcc/12.3.0 openmpi/4.1.5 python/3.11.3
fi
# The job scripts name no memory, because sbatch would then refuse your own --mem or --mem-per-cpu.
# A job that was given the cluster's default, and finds it too small, asks for this instead.
MEGABYTES_PER_CORE=2048
TOO_FEW_MEGABYTES=1000

# One task of an array has the array's own number, which would stand for all the others too.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-$SLURM_JOB_ID}

has_default_memory() {
    local limits
    limits=$(scontrol show partition "$SLURM_JOB_PARTITION" && scontrol show config) || return 1
    grep -qE "DefMemPerCPU *= *$SLURM_MEM_PER_CPU\b" <<<"$limits"
}
if ((${SLURM_MEM_PER_CPU:-TOO_FEW_MEGABYTES} < TOO_FEW_MEGABYTES)) && has_default_memory; then
    echo "This job has only $SLURM_MEM_PER_CPU MB a core, so it queues again for" \
        "$MEGABYTES_PER_CORE. To spare that wait, give sbatch --mem-per-cpu or --mem."
    trap '' TERM  # Being requeued would end this script before it had asked.
    scontrol requeuehold "$job"
    if scontrol update JobId="$job" MinMemoryCPU="$MEGABYTES_PER_CORE"; then
        scontrol release "$job"
    else
        scancel "$job"
    fi
    exit 1
fi

# The environment that holds ohsurvey. Make it on a login node: compute nodes have no internet.
source "${OHSURVEY_VENV:-$HOME/ohsurvey/.venv}/bin/activate"

# One worker has one core, so libraries must not start threads of their own.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1

STOPPED=75      # ohsurvey saved its work and stopped on a signal.
SOME_FAILED=3   # ohsurvey finished, but some sightlines failed.

# SLURM sends USR1 shortly before the time limit. Note it even if nothing is running yet.
out_of_time=0
trap 'out_of_time=1' USR1

# ohsurvey creates this file once it has saved a new result. Every node must see the folder.
export OHSURVEY_PROGRESS_FILE=$PWD/ohsurvey-$job.progress
rm -f "$OHSURVEY_PROGRESS_FILE"

# Run a command, pass USR1 on to it, and put the job back in the queue if it had to stop.
# SLURM never requeues at the time limit by itself.
run_or_requeue() {
    local status=$STOPPED
    if ((!out_of_time)); then
        "$@" &
        local child=$!
        trap 'out_of_time=1; kill -USR1 "$child" 2>/dev/null || true' USR1
        # A signal ends `wait` early, so wait until the command itself has gone.
        while kill -0 "$child" 2>/dev/null; do wait "$child" || true; done
        wait "$child" && status=0 || status=$?
    fi
    local progressed=0
    if [[ -e $OHSURVEY_PROGRESS_FILE ]]; then
        progressed=1
        rm -f "$OHSURVEY_PROGRESS_FILE"
    fi
    if ((out_of_time && status != 0 && status != SOME_FAILED)); then
        if ((!progressed)); then
            echo "Out of time with no progress, so job $job is not requeued. The signal to stop" \
                "comes five minutes before the time limit: submit it again with a longer --time."
            exit "$STOPPED"
        fi
        echo "Out of time: requeueing job $job."
        scontrol requeue "$job"
        exit 0
    fi
    return "$status"
}
