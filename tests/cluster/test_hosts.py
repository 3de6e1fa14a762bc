"""MPI ranks and Dask workers on separate hosts, one of which is lost."""

import json
import re

import pytest
from cluster.machines import (
    DELAYED,
    OPEN_MPI,
    SCRIPTS,
    SITE_LIBRARY,
    assert_same_run,
    checkpoint_in,
    hydra_on,
    wait_for,
    write_remote_shell,
)

import pdes

pytestmark = pytest.mark.cluster


@pytest.fixture
def remote_shell(login, nodes):
    return write_remote_shell(login, nodes)


@pytest.fixture(params=["mpich", "open-mpi"])
def start_on(request, login, remote_shell):
    def start(hosts, ranks, *command):
        if request.param == "mpich":
            return login.start(*hydra_on(hosts, remote_shell), "-n", ranks, *command)
        launcher = [*OPEN_MPI, "--mca", "plm_rsh_agent", remote_shell, "--host", hosts]
        return login.start(*launcher, "-n", ranks, *command, **SITE_LIBRARY)

    return start


MIXED = """
import json
from mpi4py import MPI
import pdes
from pdes.sync.transports.mpi import MpiWorld

connect, rings = MpiWorld.connect, []

def noting_rings(world, *arguments):
    transports = connect(world, *arguments)
    rings.append(sorted(world.rings))
    return transports

MpiWorld.connect = noting_rings
comm, model = MPI.COMM_WORLD, pdes.load("phold", lps=64, remote=0.9)
syncs = "null-message", "window", "time-warp"
digests = [pdes.run(model, until=5, comm=comm, sync=sync).digest for sync in syncs]
if found := comm.gather(rings):
    print(json.dumps({"digests": digests, "rings": found}))
"""


def test_rings_within_a_host_and_mpi_between_hosts_give_one_digest(login, start_on):
    (login.folder / "mixed.py").write_text(MIXED)
    alone = pdes.run(pdes.load("phold", lps=64, remote=0.9), until=5)
    found = start_on("node1:2,node2:2", 4, "python", "mixed.py").json()
    assert found["digests"] == [alone.digest] * 3
    assert found["rings"] == [[[peer]] * 3 for peer in (1, 0, 3, 2)]


def test_a_prediction_measures_the_link_between_hosts_and_not_the_one_within(login, remote_shell):
    def start(hosts, ranks, *options):
        command = "overhead phold --set lps=8 --until 1 --sync window --ranks 1 --repeats 1 --json"
        delayed = "python", DELAYED, 0.02, "pdes", *command.split(), "--predict", 8, *options
        return login.start(*hydra_on(hosts, remote_shell), "-n", ranks, *delayed)

    costs = start("node1:2,node2:1", 3).json()["cases"][0]["costs"]
    assert costs["ranks_per_machine"] == 2
    assert costs["near.latency"] < 0.01 < costs["latency"]
    refused = start("node1:1,node2:1", 2, "--ranks-per-machine", 4)
    assert refused.wait() != 0
    assert "Start at least 2 ranks on the first machine" in refused.err


def test_each_host_builds_the_model_once(login, start_on, whole_run):
    with (login.folder / "paced.py").open("a") as script:
        script.write("Path(f'built-on-{socket.gethostname()}-{os.getpid()}').touch()")
    start_on("node1:2,node2:2", 4, "pdes", "run", "paced.py", "--out", "out").succeed()
    assert_same_run(login.folder / "out", whole_run)
    hosts = sorted(path.name.split("-")[2] for path in login.folder.glob("built-on-*"))
    assert hosts == ["node1", "node2"]


def test_a_run_that_loses_a_host_resumes_on_the_rest(login, nodes, start_on, whole_run, slow):
    def start(hosts, *options):
        run = ["pdes", "run", "paced.py", "--out", "out", *options]
        return start_on(hosts, 2, *run)

    options = ["--sync", "window", "--checkpoint", "kept", "--checkpoint-every", 0.5]
    job = start("node1,node2", *options)
    kept = login.folder / "kept"
    wait_for(lambda: (checkpoint_in(kept) or {}).get("time", 0) > 1, "checkpoint", unless=job)
    assert len(checkpoint_in(kept)["pieces"]) == 2
    assert nodes[1].bytes_received() > 0
    nodes[1].lose()
    # MPI may wait for a silent host for ever, so end the rest of the job, as a scheduler would.
    job.kill()
    wait_for(lambda: "paced.py" not in nodes[0].run("ps", "axww"), "end of the other rank")
    slow.unlink()
    start("node1,login", "--sync", "time-warp", "--resume", "kept").succeed()
    assert assert_same_run(login.folder / "out", whole_run).engine["remote_events"] > 0


def test_a_study_over_tls_loses_a_host_and_nothing_else(login, nodes, slow, monkeypatch):
    folder, script, address = login.folder, SCRIPTS / "dask-tls", f"tls://{login.address}:8786"
    # The default, 30 s, is how long a silent host goes unnoticed.
    login.environment["DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP"] = "12s"
    for keys in ("it's ours", "theirs"):
        login.run(script, "keys", keys)
    assert login.start(script, "keys", "theirs").wait() != 0, "Keys were replaced."
    assert {path.stat().st_mode & 0o077 for path in (folder / "theirs").iterdir()} == {0}
    servers = {login: login.start(script, "scheduler", "it's ours", "--host", login.address)}
    for node in nodes:
        options = ["--nworkers", 1, "--host", node.address]
        servers[node] = node.start(script, "worker", "it's ours", address, *options)
    for node in nodes:
        worker = servers[node]
        wait_for(lambda worker=worker: "Registered to" in worker.err, "worker", unless=worker)
    for host, server in servers.items():
        listening = [line.split()[3] for line in host.run("ss", "-Hltn").splitlines()]
        exposed = {each.split(":")[-1] for each in listening if not each.startswith("127.0.0.1:")}
        assert exposed == set(re.findall(rf"at: +'?tls://{host.address}:(\d+)", server.err))

    study = ["pdes", "replicate", "paced.py:trial", "--replications", 40, "--json"]
    study += ["--scheduler", address]
    # This client trusts the scheduler, so the refusal is the scheduler's own.
    (folder / "theirs/ca.pem").write_bytes((folder / "it's ours/ca.pem").read_bytes())
    stranger = login.start(*study, DASK_CONFIG=str(folder / "theirs/dask.yaml"))
    assert stranger.wait() == 1
    assert "Cannot reach a Dask scheduler" in stranger.err
    assert not list(folder.glob("ran-on-*"))

    job = login.start(*study, DASK_CONFIG=str(folder / "it's ours/dask.yaml"))
    wait_for(lambda: len(list(folder.glob("ran-on-node*"))) == 2, "work on both", unless=job)
    nodes[1].lose()
    slow.unlink()
    monkeypatch.chdir(folder)
    alone = pdes.replicate("paced.py:trial", replications=40, workers=0)
    assert job.json() == json.loads(json.dumps(alone.to_json()))
