import getpass
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from helpers import contents, needs, wait_for

SLURM_CONF = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/%n.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=one NodeHostname=localhost NodeAddr=127.0.0.1 Port={ports[1]} CPUs=4 RealMemory=16000
NodeName=two NodeHostname=localhost NodeAddr=127.0.0.1 Port={ports[2]} CPUs=4 RealMemory=16000
PartitionName=debug Nodes=ALL Default=YES State=UP MaxTime=INFINITE
PartitionName=closed Nodes=ALL State=DOWN
"""


def output(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture(scope="session")
def _slurm_daemons():
    """A real Slurm with two nodes, all on loopback."""
    for program in ("munged", "slurmctld", "slurmd", "sbatch"):
        needs(program)
    if os.getuid():
        pytest.skip("starting a Slurm needs root")
    home, daemons = Path(tempfile.mkdtemp(prefix="slurm-")), []
    home.chmod(0o755)
    (home / "key").touch(0o400)
    (home / "key").write_bytes(secrets.token_bytes(128))
    ports = [free_port() for _ in range(3)]
    (home / "slurm.conf").write_text(
        SLURM_CONF.format(home=home, ports=ports, user=getpass.getuser())
    )
    munge = [f"--{name}-file={home}/{name}" for name in ("key", "pid", "log", "seed")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        patch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin")
        try:
            for command in (
                ["munged", "-F", "-f", f"--socket={home}/munge.socket", *munge],
                ["slurmctld", "-D"],
                ["slurmd", "-D", "-N", "one"],
                ["slurmd", "-D", "-N", "two"],
            ):
                daemons.append(subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL))
                wait_for((home / "munge.socket").exists)
            wait_for(lambda: output("sinfo", "-hp", "debug", "-o", "%D %t").strip() == "2 idle")
            yield
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(30)
            shutil.rmtree(home)


@pytest.fixture
def slurm(_slurm_daemons):
    """Runs a Slurm command. No job outlives the test."""
    yield output
    for job in output("squeue", "-ho", "%i").split():
        output("scancel", job)
    wait_for(lambda: not output("squeue", "-h"))


@pytest.fixture
def undisturbed(run, study):
    """The files of the study's store when nothing goes wrong."""
    run(study, "undisturbed.zarr")
    return contents("undisturbed.zarr")
