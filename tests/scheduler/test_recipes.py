"""The manual's SLURM and SSH recipes, on daemons that the tests start. They need root."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time

import psutil
import pytest
from clsolvers.scheduler import sweep
from clusters import solutions, stored_runs, wait_until

from clsolvers import Problem

pytestmark = pytest.mark.clusters

SETTINGS = {"methods": "nelder-mead", "seed": 0, "max_evals": 20, "evaluate": "host"}
SLURM_CONF = """ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket
SlurmUser=root
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=localhost Default=YES
"""


def problem(pause):
    return Problem(lambda x: time.sleep(pause) or (x - 0.3) @ (x - 0.3), [(-1, 2)] * 2, name="bowl")


def needs(*programs):
    if os.geteuid() or not all(map(shutil.which, programs)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs root, and {programs}")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def family(process):
    return [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]


def listening(*processes):
    members = [member for process in processes for member in family(process)]
    return {c.laddr.ip for p in members for c in p.net_connections() if c.status == "LISTEN"}


@pytest.fixture
def start(tmp_path):
    """Starts a daemon, and ends it with its children."""

    def end(process):
        for member in family(process):
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()

    def start(*command):
        log = stack.enter_context((tmp_path / "daemons.log").open("a"))
        process = subprocess.Popen(command, stdout=log, stderr=log, stdin=subprocess.DEVNULL)
        stack.callback(end, process)
        return process

    with contextlib.ExitStack() as stack:
        yield start


def output(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


def test_slurm_with_a_job_that_reaches_its_wall_time(start, pair, tmp_path, monkeypatch):
    needs("munged", "slurmctld", "slurmd", "sbatch")
    from dask_jobqueue import SLURMCluster

    key, conf, store = tmp_path / "munge.key", tmp_path / "slurm.conf", tmp_path / "runs.db"
    key.write_bytes(os.urandom(128))
    key.chmod(0o600)
    conf.write_text(SLURM_CONF.format(folder=tmp_path, ports=[free_port(), free_port()]))
    monkeypatch.setenv("SLURM_CONF", str(conf))
    monkeypatch.chdir(tmp_path)
    files = [f"--{kind}-file={tmp_path}/munge.{kind}" for kind in ("key", "pid", "seed", "log")]
    start("munged", "--foreground", "--force", f"--socket={tmp_path}/munge.socket", *files)
    wait_until((tmp_path / "munge.socket").exists)
    # SLURM listens at the address of its host's name.
    as_localhost = "unshare", "--uts", "sh", "-c", 'hostname localhost && exec "$0" -D'
    daemons = [start(*as_localhost, daemon) for daemon in ("slurmctld", "slurmd")]
    wait_until(lambda: "idle" in output("sinfo"))

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with SLURMCluster(
        cores=1,
        processes=1,
        memory="2GB",
        walltime="00:10:00",
        scheduler_options=loopback,
        worker_extra_args=["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
    ) as cluster:
        cluster.scale(jobs=2)
        wait_until(lambda: len(output("squeue", "-h", "-t", "R").splitlines()) == 2)
        job = output("squeue", "-h", "-o", "%i").split()[0]
        subprocess.run(["scontrol", "update", f"JobId={job}", "TimeLimit=1"], check=True)
        done_at_loss = []

        def watch():
            wait_until(lambda: "TIMEOUT" in output("scontrol", "show", "job", job), 300)
            done_at_loss.append(stored_runs(store))

        watcher = threading.Thread(target=watch)
        watcher.start()
        result = sweep([problem(0.1)], runs=100, client=cluster, store=store, **SETTINGS)
        watcher.join()
        assert listening(*daemons) == {"127.0.0.1"}
    assert 0 < done_at_loss[0] < 100 and result.runs["worker"].nunique() == 2
    assert solutions(result) == solutions(sweep([problem(0)], runs=100, client=pair, **SETTINGS))


def test_ssh(start, pair, tmp_path):
    needs("sshd", "ssh-keygen")
    from distributed import SSHCluster

    for name in ("host", "user"):
        subprocess.run(
            ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / name], check=True
        )
    os.makedirs("/run/sshd", exist_ok=True)
    port = free_port()
    (tmp_path / "sshd.conf").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {tmp_path}/host\nPidFile none\nStrictModes no\n"
        f"AuthorizedKeysFile {tmp_path}/user.pub\nPasswordAuthentication no\nUsePAM yes\n"
    )
    (tmp_path / "known").write_text(f"[127.0.0.1]:{port} {(tmp_path / 'host.pub').read_text()}")
    sshd = start(shutil.which("sshd"), "-D", "-e", "-f", tmp_path / "sshd.conf")
    wait_until(lambda: listening(sshd))
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with SSHCluster(
        ["127.0.0.1"] * 3,
        connect_options={
            "port": port,
            "client_keys": [str(tmp_path / "user")],
            "known_hosts": str(tmp_path / "known"),
        },
        scheduler_options={**loopback, "port": 0},
        worker_options={**loopback, "nthreads": 1},
        remote_python=sys.executable,
    ) as cluster:
        result = sweep([problem(0.01)], runs=20, client=cluster, **SETTINGS)
        assert listening(sshd) == {"127.0.0.1"}
    assert all(re.match(r"tcp://127\.0\.0\.1:", worker) for worker in result.runs["worker"])
    assert solutions(result) == solutions(sweep([problem(0)], runs=20, client=pair, **SETTINGS))
