"""A real one-node SLURM, on loopback, in a folder of its own."""

import os
import socket
import subprocess
from contextlib import ExitStack, contextmanager

from support.surveys import wait_for

DAEMONS = ("munged", "slurmctld", "slurmd")


def _free_ports(count):
    with ExitStack() as stack:
        listeners = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [listener.getsockname()[1] for listener in listeners]


def _configuration(folder):
    host = socket.gethostname().split(".")[0]
    controller, node = _free_ports(2)
    settings = {
        "ClusterName": "ohsurvey",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": controller,
        "SlurmdPort": node,
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        # A requeued job must wait for its old credential to expire: two minutes by default.
        "AuthInfo": f"socket={folder}/munge.sock,cred_expire=5",
        "SlurmUser": "root",
        "StateSaveLocation": folder / "state",
        "SlurmdSpoolDir": folder / "spool",
        "SlurmctldPidFile": folder / "slurmctld.pid",
        "SlurmdPidFile": folder / "slurmd.pid",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "JobAcctGatherType": "jobacct_gather/none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_Core_Memory",
        "DefMemPerCPU": 100,  # as on OzSTAR
        "SlurmdParameters": "config_overrides",
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        "MpiDefault": "pmi2",
        "ReturnToService": 2,
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=12 RealMemory=32000",
        "PartitionName": "main Nodes=ALL Default=YES State=UP",
    }
    return "".join(f"{name}={value}\n" for name, value in settings.items())


class Slurm:
    """Runs SLURM's commands against the test cluster."""

    def __init__(self, folder, environment):
        self.folder = folder
        self.environment = os.environ | environment | {"SLURM_CONF": str(folder / "slurm.conf")}

    def __call__(self, *command, cwd=None):
        done = subprocess.run(
            list(map(str, command)), env=self.environment, cwd=cwd, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def job(self, number):
        """The fields of `scontrol show job`."""
        words = self("scontrol", "--oneliner", "show", "job", number).split()
        return dict(word.split("=", 1) for word in words if "=" in word)


@contextmanager
def _daemon(slurm, *command):
    with (slurm.folder / f"{command[0]}.out").open("w") as log:
        process = subprocess.Popen(command, env=slurm.environment, stdout=log, stderr=log)
    try:
        yield
    finally:
        process.terminate()
        process.wait(60)


@contextmanager
def running_slurm(folder, environment):
    """Start the three daemons, and at the end cancel the jobs and stop the daemons."""
    slurm = Slurm(folder, environment)
    (folder / "slurm.conf").write_text(_configuration(folder))
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    files = {"key-file": "key", "socket": "sock", "pid-file": "pid", "seed-file": "seed"}
    options = [f"--{option}={folder}/munge.{suffix}" for option, suffix in files.items()]
    with ExitStack() as stack:
        stack.enter_context(_daemon(slurm, "munged", "--foreground", "--force", *options))
        wait_for((folder / "munge.sock").exists, seconds=30)
        stack.enter_context(_daemon(slurm, "slurmctld", "-D"))
        stack.enter_context(_daemon(slurm, "slurmd", "-D"))
        wait_for(lambda: slurm("sinfo", "--noheader", "--format=%T") == "idle", seconds=60)
        try:
            yield slurm
        finally:
            slurm("scancel", "--partition=main")
            wait_for(lambda: not slurm("squeue", "--noheader"), seconds=60)
