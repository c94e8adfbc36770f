"""A Slurm cluster of three hosts on one machine, used by an ordinary user. It needs root.

Each host has its own network, name, /etc/hosts and FUSE view of one home folder. Their switch lies
in a namespace too, so no packet leaves the bed.
"""

import os
import secrets
import shutil
import stat
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
from helpers import ROOT, wait_for

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "bindfs", "ip", "nsenter", "setpriv")
ADDRESSES = {"login": "10.77.0.1", "n1": "10.77.0.2", "n2": "10.77.0.3"}
USER_ID = 4321
GLOBAL_LOCKS, LOCAL_LOCKS = ["--enable-lock-forwarding"], []

SLURM_CONF = """
ClusterName=bed
SlurmctldHost=login
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={root}/munge.socket,cred_expire=5
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool-%n
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/%n.pid
SlurmctldLogFile={root}/slurmctld.log
SlurmdLogFile={root}/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=500
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=login,n1,n2 CPUs=4 RealMemory=8000
PartitionName=debug Nodes=n1,n2 Default=YES
PartitionName=all Nodes=ALL
PartitionName=secret Nodes=n1,n2 Hidden=YES
PartitionName=whole Nodes=ALL OverSubscribe=EXCLUSIVE
PartitionName=closed Nodes=n1,n2 State=DOWN
"""


def cached(seconds):
    """Mount options that remember names and sizes as NFS does."""
    return ["-o", ",".join(f"{each}_timeout={seconds}" for each in ("negative", "attr", "entry"))]


class Bed:
    def __init__(self):
        self.root = Path(tempfile.mkdtemp(prefix="bed-", dir="/tmp"))
        self.home = self.root / "home"  # outside the hosts, the disk behind their views
        self.environment = {
            "PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin:/usr/sbin",
            "SLURM_CONF": str(self.root / "slurm.conf"),
            "HOME": str(self.home),
            "TMPDIR": str(self.root / "tmp"),
            "USER": "user",
            "LANG": "C.UTF-8",
            **{k: v for k, v in os.environ.items() if k.startswith(("OPENBLAS_", "LD_LIBRARY_"))},
        }
        self.hosts, self.views, self.daemons, self.mount_options = {}, {}, [], None

    def __enter__(self):
        try:
            self._write_files()
            self._connect_hosts()
            self.mount(GLOBAL_LOCKS)
            self._start_slurm()
        except BaseException:
            self.__exit__()
            raise
        return self

    def _write_files(self):
        for name in ("home", "tmp", "state", "stash"):
            (self.root / name).mkdir()
        self.root.chmod(0o755)
        os.chown(self.home, USER_ID, USER_ID)
        (self.root / "tmp").chmod(0o1777)
        (self.root / "key").touch(0o400)
        (self.root / "key").write_bytes(secrets.token_bytes(128))
        (self.root / "slurm.conf").write_text(SLURM_CONF.format(root=self.root))
        (self.root / "passwd").write_text(
            "root:x:0:0::/root:/bin/bash\nnobody:x:65534:65534::/:/bin/false\n"
            f"user:*:{USER_ID}:{USER_ID}::{self.home}:/bin/bash\n"
        )
        self.name_hosts()

    def name_hosts(self, own_address=None):
        """With an `own_address`, each host takes its own name for that, as Debian's do."""
        for host in ADDRESSES:
            table = ADDRESSES | ({host: own_address} if own_address else {})
            lines = [f"{address} {name}\n" for name, address in table.items()]
            (self.root / f"hosts-{host}").write_text("".join(["127.0.0.1 localhost\n", *lines]))

    def _connect_hosts(self):
        for name in ("switch", *ADDRESSES):
            command = ["unshare", "--net", "--uts", "--mount", "sleep", "infinity"]
            self.hosts[name] = psutil.Popen(command, cwd="/")
            wait_for(lambda name=name: self.hosts[name].name() == "sleep")
        self.as_root("switch", "ip link add hub type bridge; ip link set hub up")
        for host, address in ADDRESSES.items():
            self.as_root(
                "switch",
                f"ip link add to-{host} type veth peer name eth0 netns {self.hosts[host].pid}\n"
                f"ip link set to-{host} master hub up",
            )
            self.as_root(
                host,
                f"hostname {host}; ip link set lo up\n"
                f"ip addr add {address}/24 dev eth0; ip link set eth0 up\n"
                f"mount --bind {self.root}/hosts-{host} /etc/hosts\n"
                f"mount --bind {self.root}/passwd /etc/passwd; mount -t tmpfs none /run",
            )
            self._show_installation(host)

    def _show_installation(self, host):
        """Where Python or the project lies in a private folder, a host sees only them in it."""
        needed = sorted({Path(each).resolve() for each in (sys.base_prefix, sys.prefix, ROOT)})
        private = {
            folder: next((p for p in folder.parents[::-1] if not _is_open(p)), None)
            for folder in needed
        }
        stashes = {folder: self.root / f"stash/{i}" for i, folder in enumerate(needed)}
        lines = [f"mkdir -p {stashes[f]}; mount --bind '{f}' {stashes[f]}" for f in needed]
        lines += [f"mount -t tmpfs -o mode=755 none '{p}'" for p in set(private.values()) if p]
        lines += [f"mkdir -p '{f}'; mount --bind {stashes[f]} '{f}'" for f in needed if private[f]]
        self.as_root(host, "\n".join(["umask 022", *lines]))

    def mount(self, options):
        """Give every host a new view of the home folder."""
        if options == self.mount_options:
            return
        self._unmount()
        for host in ADDRESSES:
            command = ["bindfs", "-f", "--multithreaded", "-o", "nonempty", *options]
            self.views[host] = self._start(host, *command, self.home, self.home)
            mounts = Path(f"/proc/{self.hosts[host].pid}/mounts")
            wait_for(lambda mounts=mounts: f" {self.home} fuse" in mounts.read_text())
        self.mount_options = options

    def _unmount(self):
        while self.views:
            host, view = self.views.popitem()
            self.as_root(host, f"umount --lazy {self.home} || true")
            view.kill()
            view.wait()

    def _start_slurm(self):
        files = [f"--{name}-file={self.root}/{name}" for name in ("key", "pid", "log", "seed")]
        socket = self.root / "munge.socket"
        self.daemons.append(
            self._start("login", "munged", "-F", "-f", f"--socket={socket}", *files)
        )
        wait_for(socket.exists)
        self.daemons.append(self._start("login", "slurmctld", "-D"))
        wait_for(lambda: "UP" in self.as_root("login", "scontrol ping || true"))
        self.daemons += [self._start(host, "slurmd", "-D", "-N", host) for host in ADDRESSES]
        wait_for(lambda: self.as_root("login", "sinfo -hp all -o '%D %t'").strip() == "3 idle")

    def _entering(self, host):
        return ["nsenter", "--target", str(self.hosts[host].pid), "--net", "--uts", "--mount"]

    def _start(self, host, *command):
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        command = [*self._entering(host), *map(str, command)]
        return subprocess.Popen(command, env=self.environment, cwd="/", **quiet)

    def as_root(self, host, script):
        return self._run([*self._entering(host), "bash", "-ec", script], self.environment, 0).stdout

    def shell(self, script, host="login", code=0, **variables):
        """Run as the user, in the current folder. All that is in it becomes the user's."""
        for path in [Path(), *Path().rglob("*")]:
            with suppress(FileNotFoundError):
                if path.lstat().st_uid != USER_ID:
                    os.lchown(path, USER_ID, USER_ID)
        user = ["setpriv", f"--reuid={USER_ID}", f"--regid={USER_ID}", "--clear-groups"]
        command = [*self._entering(host), *user, "bash", "-ec", f"cd {Path.cwd()}\n{script}"]
        return self._run(
            command, self.environment | {k: str(v) for k, v in variables.items()}, code
        )

    def _run(self, command, environment, code):
        options = {"input": "", "capture_output": True, "text": True, "timeout": 400}
        ended = subprocess.run(command, env=environment, cwd="/", **options)
        assert ended.returncode == code, ended.stdout + ended.stderr
        return ended

    def queue(self, form="%i", *options):
        return self.as_root(
            "login", f"squeue --all -h -o '{form}' {' '.join(options)}"
        ).splitlines()

    def cancel_jobs(self):
        self.as_root("login", "scancel --user=user")
        wait_for(lambda: not self.queue())

    def processes_on(self, host):
        network, found = os.readlink(f"/proc/{self.hosts[host].pid}/ns/net"), []
        for process in psutil.process_iter():
            with suppress(OSError):
                if os.readlink(f"/proc/{process.pid}/ns/net") == network:
                    found.append(process)
        return found

    def pythons(self, word, hosts=("n1", "n2")):
        """The Python processes with this word on their command line."""
        found = []
        for process in (each for host in hosts for each in self.processes_on(host)):
            with suppress(psutil.NoSuchProcess):
                if "python" in Path(process.exe()).name and word in process.cmdline():
                    found.append(process)
        return found

    def __exit__(self, *_):
        """Whatever runs on a host was started through the bed."""
        self._unmount()
        for host in self.hosts:
            for process in self.processes_on(host):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        for process in [*self.daemons, *self.hosts.values()]:
            process.wait()
        shutil.rmtree(self.root, ignore_errors=True)


def _is_open(folder):
    return folder.stat().st_mode & stat.S_IXOTH
