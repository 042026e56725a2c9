"""A real Slurm of two nodes on this machine, on loopback, with its own munge and its own ports."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from tests.support.runs import free_port, wait_for

# JAX takes the first node's name as its coordinator's address, so the names must resolve.
NODES = ("127.0.0.2", "127.0.0.3")
_CONF = """
ClusterName=loopback
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={port}
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
SlurmctldLogFile={folder}/controller.log
SlurmdLogFile={folder}/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
GresTypes=gpu
PartitionName=all Nodes=ALL Default=YES State=UP
"""


class Slurm:
    def __init__(self, environment):
        self.environment = environment

    def ask(self, *words):
        return subprocess.run(words, env=self.environment, capture_output=True, text=True).stdout

    def wait_until_empty(self, seconds=900):
        wait_for(lambda: not self.ask("squeue", "--noheader"), seconds, pause_s=1)


@contextlib.contextmanager
def running():
    """Each node claims two CPUs and one GPU, for which a harmless device stands."""
    if not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch", "munged"))) or os.geteuid():
        pytest.skip("It needs root, and Debian's slurmctld, slurmd, slurm-client and munge.")
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as daemons:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        host = socket.gethostname().partition(".")[0]
        lines = [_CONF.format(host=host, port=free_port(), folder=folder)]
        lines += [
            f"NodeName={node} NodeHostname={host} NodeAddr=127.0.0.1 Port={free_port()} CPUs=2 "
            "Gres=gpu:1"
            for node in NODES
        ]
        (folder / "slurm.conf").write_text("\n".join(lines) + "\n")
        (folder / "gres.conf").write_text("Name=gpu File=/dev/zero\n")
        port = str(free_port())
        slurm = Slurm(
            os.environ
            | {"SLURM_CONF": str(folder / "slurm.conf"), "JAX_PLATFORMS": "cpu"}
            | {"JAX_COORDINATOR_PORT": port, "JAX_COORDINATOR_BIND_ADDRESS": f"{NODES[0]}:{port}"}
        )

        def start(*words):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            daemon = daemons.enter_context(subprocess.Popen(words, env=slurm.environment, **quiet))
            daemons.callback(daemon.terminate)

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists, 30)
        start("slurmctld", "-D")
        for node in NODES:
            start("slurmd", "-D", "-N", node)
        wait_for(lambda: slurm.ask("sinfo", "-hNo%t").split() == ["idle", "idle"], 90, pause_s=1)
        try:
            yield slurm
        finally:
            slurm.ask("scancel", "--partition=all")
            time.sleep(1)
            slurm.wait_until_empty(90)
