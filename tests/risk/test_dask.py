"""On a real cluster of worker processes, on loopback."""

import json
import os

import pytest

import oprisk
from oprisk.risk import batches, tally

distributed = pytest.importorskip("distributed")
# The cluster's own sockets and threads are torn down after we are done with them.
pytestmark = [pytest.mark.xdist_group("dask"), pytest.mark.filterwarnings("ignore::ResourceWarning")]
MODEL = oprisk.paper.model().replace(names=None)
OPTIONS = {"steps": 100, "level": 0.99, "trajectories": 30_001, "seed": 1}


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_the_bits_of_a_local_run(client):
    more = {"levels": [0.9], "horizons": [7], "groups": {"pair": ["1", "4"]}}
    events = oprisk.EventLaw(oprisk.noise.Lognormal(0, 2), dispersion=2)
    for model in (MODEL, MODEL.replace(cap=0.01), MODEL.replace(events=events)):  # the second is full of ties
        here, there = (oprisk.capital(model, **OPTIONS, **more, client=c) for c in (None, client))
        assert there.to_dict() == here.to_dict()
    assert here.sampling == "tail"
    for sampling in ("plain", "tail"):
        changes = {"failures": {"2": (0, 5)}, "sampling": sampling}
        here, there = (oprisk.what_if(MODEL, **OPTIONS, **changes, client=c) for c in (None, client))
        assert there.to_dict() == here.to_dict()


def test_only_the_model_goes_out_and_only_summaries_come_back(client, example_fit, monkeypatch):
    sent, sizes, submit, merge = [], [], client.submit, tally.Tally.merge

    def spying_merge(self, later):
        sizes.append(sum(part.size for top in later._tops() for part in top.parts))
        merge(self, later)

    monkeypatch.setattr(client, "submit", lambda *task, **k: sent.append(task) or submit(*task, **k))
    monkeypatch.setattr(tally.Tally, "merge", spying_merge)
    oprisk.capital(example_fit, 2, trajectories=1_600_000, seed=1, client=client, sampling="plain")
    assert {(task[0], task[1].setting.history) for task in sent} == {(batches.tally_range, None)}
    assert len(sizes) == len(sent) > 4
    assert sum(sizes) < 1_600_000 * 5 / 20


def test_the_scheduler_option_gives_the_same_digest(client, cli, tmp_path):
    MODEL.save(tmp_path / "model.json")
    command = ["run", "--model", tmp_path / "model.json", "--trajectories", 5000, "--seed", 1, "--json"]
    with distributed.get_task_stream(client) as stream:
        there = cli(*command, "--scheduler", client.scheduler.address)
    assert stream.data
    assert json.loads(there.stdout)["digest"] == json.loads(cli(*command).stdout)["digest"]


def test_a_closed_client_is_bad_input_before_and_during_a_run(client):
    with distributed.Client(client.scheduler.address, set_as_default=False) as own:
        for _ in range(2):
            with pytest.raises(oprisk.InputError, match="Dask"):
                oprisk.capital(MODEL, **OPTIONS, client=own, progress=lambda *_: own.close())


def test_a_worker_that_dies_on_the_way_changes_no_bit(client):
    import psutil

    before, killed = client.run(os.getpid), []

    def kill_one(done, total):
        if not killed:
            assert done < total / 10
            killed.append(psutil.Process(next(iter(before.values()))))
            killed[0].kill()

    there = oprisk.capital(MODEL, **OPTIONS, client=client, batch=512, progress=kill_one)
    assert not killed[0].is_running() or killed[0].status() == psutil.STATUS_ZOMBIE
    assert there.digest == oprisk.capital(MODEL, **OPTIONS).digest


@pytest.mark.parametrize("sampling", ["plain", "tail"])
def test_scenarios_and_insurance_give_the_bits_of_a_local_run(client, sampling):
    scenario = oprisk.Scenario("S", "New", [1, 9], [2, 30], sets_off=[("1", 5, 3)])
    model = oprisk.add_scenarios(MODEL.replace(step="week"), scenario)
    policy = oprisk.Policy(["New", "2"], 0.1, 4, yearly_limit=5, chance_paid=0.8)
    options = OPTIONS | {"trajectories": 5000, "insurance": policy, "sampling": sampling, "forecast": False}
    before = oprisk.run(model, **options | {"insurance": None})
    here, there = (oprisk.run(model, **options, previous=before, client=c) for c in (None, client))
    assert there.to_dict() == here.to_dict()
    assert (here.capital.sampling, here.capital.figure < before.capital.figure) == (sampling, True)
