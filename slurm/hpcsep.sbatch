#!/bin/bash
# A whole job in one allocation. Edit a copy of this file, then:
#
#     sbatch hpcsep.sbatch job.toml [--set section.key=value ...]
#
# `hpcsep plan job.toml` suggests the ranks, memory and time. `hpcsep submit` writes such scripts for you.
#SBATCH --job-name=hpcsep
##SBATCH --account=your-project
##SBATCH --partition=your-partition
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --output=hpcsep-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@300

seconds_to_stop=225 # less than the warning above
max_requeues=10
warned=
trap 'warned=yes' USR1

set -e
# module load openmpi
# source /path/to/venv/bin/activate
plugin=$(hpcsep mpi-plugin) # pmi2 for MPICH, pmix for Open MPI
set +e

# Slurm's own count of restarts includes preemptions and failed nodes, so the job keeps one of its own.
tally=hpcsep-$SLURM_JOB_ID.requeues
trap '(($?)) || rm -f "$tally"' EXIT

# Where sbatch exports nothing, srun would keep the modules and settings above from the ranks.
srun --mpi="$plugin" --export=ALL --kill-on-bad-exit=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" hpcsep run "$@" &
step=$!
[[ $warned ]] || wait $step
status=$?
[[ $warned ]] || exit $status

# The limit is near. The ranks save their state and stop; those that are too slow are killed, which is safe too.
kill -USR1 $step 2>/dev/null
while ((seconds_to_stop-- > 0)) && kill -0 $step 2>/dev/null; do
    sleep 1
done
kill $step 2>/dev/null
wait $step && exit 0
timeouts=$(echo >>"$tally" && wc -l <"$tally") || timeouts=$((SLURM_RESTART_COUNT + 1))
if ((timeouts <= max_requeues)); then
    echo "hpcsep: out of time, so the job requeues itself."
    scontrol requeue "$SLURM_JOB_ID"
else
    echo "hpcsep: out of time, and max_requeues is used up. Submit the job again to go on." >&2
fi
exit 1
