# Sourced by every job. Edit this part for your cluster; the rest can stay.
if [[ -d /fred ]]; then  # OzSTAR, where a module's version must be given.
    module purge
    module load gcc/12.3.0 openmpi/4.1.5 python/3.11.3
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
    if ((out_of_time && status != 0 && status != SOME_FAILED)); then
        # One task of an array has the array's own number, and would requeue all the others too.
        local job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
        echo "Out of time: requeueing job ${job:=$SLURM_JOB_ID}."
        scontrol requeue "$job"
        exit 0
    fi
    return "$status"
}
