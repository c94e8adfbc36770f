"""The test bed: a Slurm cluster of three hosts on one machine. Setting it up needs root.

The hosts are login, n1 and n2. Each is a set of Linux namespaces, with its own network, name,
/etc/hosts and FUSE view of one shared home folder. The switch that connects them is in a namespace
too, so no packet leaves the bed. Tests run their commands as an ordinary user, with `Bed.shell`.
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

# Options for `Bed.mount`: a file lock holds on all hosts, or only on the host that took it.
GLOBAL_LOCKS = ["--enable-lock-forwarding"]
LOCAL_LOCKS = []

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
GresTypes=gpu
NodeName=login,n2 CPUs=4 RealMemory=8000
NodeName=n1 CPUs=4 RealMemory=8000 Gres=gpu:2
PartitionName=debug Nodes=n1,n2 Default=YES
PartitionName=all Nodes=ALL
PartitionName=secret Nodes=n1,n2 Hidden=YES
PartitionName=whole Nodes=ALL OverSubscribe=EXCLUSIVE
PartitionName=capped Nodes=n1,n2 MaxMemPerCPU=1024
PartitionName=closed Nodes=n1,n2 State=DOWN
"""


def cached(seconds):
    """Return options for `Bed.mount` that cache names and sizes for a time, as NFS does."""
    return ["-o", ",".join(f"{kind}_timeout={seconds}" for kind in ("negative", "attr", "entry"))]


class Bed:
    """The cluster, as a context manager that starts it and ends every process on it."""

    def __init__(self):
        self.root = Path(tempfile.mkdtemp(prefix="bed-", dir="/tmp"))
        self.home = self.root / "home"  # outside the hosts, this is the real folder on disk
        self.environment = {
            "PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin:/usr/sbin",
            "SLURM_CONF": str(self.root / "slurm.conf"),
            "HOME": str(self.home),
            "TMPDIR": str(self.root / "tmp"),
            "USER": "user",
            "LANG": "C.UTF-8",
            **{k: v for k, v in os.environ.items() if k.startswith(("OPENBLAS_", "LD_LIBRARY_"))},
        }
        self.hosts = {}  # by name, the process that holds a host's namespaces
        self.views = {}  # by host, the bindfs process that serves its view of the home folder
        self.daemons = []
        self.mount_options = None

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
        for gpu in ("gpu0", "gpu1"):  # Slurm wants a device for each, and /dev/null will do
            os.mknod(self.root / gpu, stat.S_IFCHR | 0o666, os.stat("/dev/null").st_rdev)
        (self.root / "gres.conf").write_text(f"NodeName=n1 Name=gpu File={self.root}/gpu[0-1]\n")
        (self.root / "passwd").write_text(
            "root:x:0:0::/root:/bin/bash\nnobody:x:65534:65534::/:/bin/false\n"
            f"user:*:{USER_ID}:{USER_ID}::{self.home}:/bin/bash\n"
        )
        self.write_hosts_files()

    def write_hosts_files(self, own_address=None):
        """Write each host's /etc/hosts.

        With `own_address`, each host resolves its own name to that address, as Debian does.
        """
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
            self._expose_installation(host)

    def _expose_installation(self, host):
        """Let the bed's user on `host` reach Python and the project, even under a private folder.

        Such a private folder is covered with an empty one, and only the needed folders are mounted
        back into it.
        """
        needed = sorted({Path(folder).resolve() for folder in (sys.base_prefix, sys.prefix, ROOT)})
        private_parents = {
            folder: next((p for p in folder.parents[::-1] if not _others_can_enter(p)), None)
            for folder in needed
        }
        stashes = {folder: self.root / f"stash/{i}" for i, folder in enumerate(needed)}
        lines = ["umask 022"]
        for folder, stash in stashes.items():
            lines.append(f"mkdir -p {stash}; mount --bind '{folder}' {stash}")
        for parent in set(private_parents.values()) - {None}:
            lines.append(f"mount -t tmpfs -o mode=755 none '{parent}'")
        for folder, stash in stashes.items():
            if private_parents[folder]:
                lines.append(f"mkdir -p '{folder}'; mount --bind {stash} '{folder}'")
        self.as_root(host, "\n".join(lines))

    def mount(self, options):
        """Give every host a view of the home folder with these options of bindfs."""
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

    def _nsenter_command(self, host):
        return ["nsenter", "--target", str(self.hosts[host].pid), "--net", "--uts", "--mount"]

    def _start(self, host, *command):
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        command = [*self._nsenter_command(host), *map(str, command)]
        return subprocess.Popen(command, env=self.environment, cwd="/", **quiet)

    def as_root(self, host, script):
        """Run a shell script as root on `host`, and return its output."""
        command = [*self._nsenter_command(host), "bash", "-ec", script]
        return self._run(command, self.environment, 0).stdout

    def shell(self, script, host="login", code=0, **variables):
        """Run a shell script as the user, in the current folder, and check its exit `code`.

        `variables` are added to the environment. The user first becomes the owner of the folder.
        """
        for path in [Path(), *Path().rglob("*")]:
            with suppress(FileNotFoundError):
                if path.lstat().st_uid != USER_ID:
                    os.lchown(path, USER_ID, USER_ID)
        user = ["setpriv", f"--reuid={USER_ID}", f"--regid={USER_ID}", "--clear-groups"]
        command = [*self._nsenter_command(host), *user, "bash", "-ec", f"cd {Path.cwd()}\n{script}"]
        environment = self.environment | {name: str(value) for name, value in variables.items()}
        return self._run(command, environment, code)

    def _run(self, command, environment, code):
        options = {"input": "", "capture_output": True, "text": True, "timeout": 400}
        completed = subprocess.run(command, env=environment, cwd="/", **options)
        assert completed.returncode == code, completed.stdout + completed.stderr
        return completed

    def queue(self, form="%i", *options):
        """Return squeue's lines for all jobs, in the format `form`."""
        command = f"squeue --all -h -o '{form}' {' '.join(options)}"
        return self.as_root("login", command).splitlines()

    def cancel_jobs(self):
        """Cancel the user's jobs, and wait until they have left the queue."""
        self.as_root("login", "scancel --user=user")
        wait_for(lambda: not self.queue())

    def processes_on(self, host):
        """Return the processes in this host's network namespace."""
        network = os.readlink(f"/proc/{self.hosts[host].pid}/ns/net")
        processes = []
        for process in psutil.process_iter():
            with suppress(OSError):
                if os.readlink(f"/proc/{process.pid}/ns/net") == network:
                    processes.append(process)
        return processes

    def pythons(self, word, hosts=("n1", "n2")):
        """Return the Python processes on `hosts` that have this word on their command line."""
        processes = []
        for process in [p for host in hosts for p in self.processes_on(host)]:
            with suppress(psutil.NoSuchProcess):
                if "python" in Path(process.exe()).name and word in process.cmdline():
                    processes.append(process)
        return processes

    def __exit__(self, *_):
        """Kill every process on the hosts. All of them were started through the bed."""
        self._unmount()
        for host in self.hosts:
            for process in self.processes_on(host):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        for process in [*self.daemons, *self.hosts.values()]:
            process.wait()
        shutil.rmtree(self.root, ignore_errors=True)


def _others_can_enter(folder):
    return folder.stat().st_mode & stat.S_IXOTH
