#!/usr/bin/env bash
# One long run across MPI ranks, in as many jobs as it takes:
#
#     sbatch [SLURM OPTIONS] cluster/run.sbatch DIR MODEL [OPTIONS OF pdes run]
#
# Five minutes before the time limit, the run writes DIR/checkpoint and the job goes back in the
# queue. Each start resumes from there. The finished run is stored in DIR/result.
#
#SBATCH --job-name=pdes-run
#SBATCH --ntasks=4
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

if (($# < 2)); then
    echo "Usage: sbatch run.sbatch DIR MODEL [OPTIONS OF pdes run]" >&2
    exit 2
fi
folder=$1
shift
manifest=$folder/checkpoint/checkpoint.json
# With Open MPI: MPI4PY_LIBMPI=libmpi.so.40 PDES_LAUNCHER="srun --mpi=pmix"
read -ra launcher <<<"${PDES_LAUNCHER:-srun --mpi=pmi2}"
export SLURM_KILL_BAD_EXIT=1

checkpoint_version() { cksum 2>/dev/null <"$manifest" || true; }

if ((${SLURM_RESTART_COUNT:-0} > 0)); then
    if [[ -e $folder/result/manifest.json ]]; then
        echo "The run had already finished."
        exit 0
    fi
    # MPICH names its shared memory after the job and the step, and fails on what a killed start
    # left on a node. A requeue counts steps from 0 again, so use up the earlier starts' numbers.
    for ((start = 0; start < SLURM_RESTART_COUNT; start++)); do
        srun --nodes=1 --ntasks=1 true
    done
fi
if [[ -e $manifest ]]; then keeping=--resume; else keeping=--checkpoint; fi
version_at_start=$(checkpoint_version)

"${launcher[@]}" pdes run "$@" "$keeping" "$folder/checkpoint" --out "$folder/result" &
step=$!
is_out_of_time=false
trap 'is_out_of_time=true; kill -USR1 "$step" || true' USR1
# On a cancellation or pre-emption Slurm signals the ranks itself. Stay while they write.
trap : TERM

status=0
while kill -0 "$step" 2>/dev/null; do wait "$step" || true; done # A signal cuts a wait short.
wait "$step" || status=$?

if [[ $is_out_of_time == true && ! -e $folder/result/manifest.json ]]; then
    if [[ $(checkpoint_version) == "$version_at_start" ]]; then
        echo "Time ran out before a checkpoint was written. Submit with a longer --time." >&2
        exit 1
    fi
    echo "Out of time: the job goes back in the queue."
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
