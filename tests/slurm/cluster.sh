#!/usr/bin/env bash
# Runs a command (by default a shell) beside a private Slurm cluster of four nodes with four CPUs each:
#
#     tests/slurm/cluster.sh sinfo
#
# The cluster has namespaces of its own: its only network is loopback, its /dev/shm starts empty, and the kernel ends
# every daemon and job when the command ends. It needs root and Debian's slurmctld, slurmd, slurm-client, munge and
# iproute2. The exit status is the command's, or 77 if a cluster cannot run here.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
namespaces=(unshare --net --uts --ipc --mount --pid --mount-proc --fork --kill-child)

unavailable() {
    echo "no private Slurm cluster: $*" >&2
    exit 77
}

if (($$ != 1)); then
    for program in slurmctld slurmd sbatch srun squeue munged ip hostname mount unshare nsenter; do
        command -v $program >/dev/null || unavailable "$program is not installed"
    done
    ((EUID == 0)) || unavailable "it needs root"
    "${namespaces[@]}" true 2>/dev/null || unavailable "this system does not allow new namespaces"
    exec "${namespaces[@]}" bash "$0" "$@"
fi

# Name look-ups ignore IPv4 unless some address other than 127.0.0.1 is up.
{ ip link set lo up && ip address add 127.0.0.2/8 dev lo && hostname localhost && mount -t tmpfs tmpfs /dev/shm; } ||
    unavailable "its network or /dev/shm cannot be set up"

# All state lies in that private /dev/shm, so nothing is left behind even after kill -9.
state=/dev/shm/slurm
mkdir -m 755 $state $state/{controller,n1,n2,n3,n4}
(umask 077 && head -c 128 /dev/urandom >$state/munge.key)
unset "${!SLURM_@}" "${!SBATCH_@}" "${!SRUN_@}"
export SLURM_CONF=$state/slurm.conf OMPI_MCA_btl_tcp_if_include=lo
cat >$SLURM_CONF <<CONF
ClusterName=private
MinJobAge=3600
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$state/munge.socket,cred_expire=5
StateSaveLocation=$state/controller
SlurmctldPidFile=$state/controller/pid
SlurmctldLogFile=$state/controller/log
SlurmdSpoolDir=$state/%n/spool
SlurmdPidFile=$state/%n/pid
SlurmdLogFile=$state/%n/log
TmpFS=$state/%n
MailProg=/bin/true
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=2000
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
KillWait=5
MpiDefault=none
NodeName=n[1-4] NodeHostname=localhost NodeAddr=127.0.0.1 Port=[17001-17004] CPUs=4 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
CONF

eventually() {
    for _ in {1..300}; do
        "$@" && return
        sleep 0.1
    done
    echo "The private Slurm cluster did not come up." >&2
    tail -n 20 $state/daemons.log >&2
    exit 1
}
all_idle() { [[ $(sinfo --noheader --states=idle --format='%D %t' 2>/dev/null) == "4 idle" ]]; }

{
    munged --foreground --key-file=$state/munge.key --socket=$state/munge.socket --pid-file=$state/munge.pid \
        --seed-file=$state/munge.seed &
} &>>$state/daemons.log </dev/null
eventually test -S $state/munge.socket
{
    slurmctld -D &
    for node in n1 n2 n3 n4; do
        slurmd -D -N $node &
    done
} &>>$state/daemons.log </dev/null
eventually all_idle

# Not exec: this shell is process 1, and must stay to reap the jobs' orphans.
status=0
"${@:-bash}" || status=$?
exit $status
