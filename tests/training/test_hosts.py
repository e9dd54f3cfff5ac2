"""Two processes on 127.0.0.1, each with a folder of its own."""

import signal
import socket

import jax
import numpy as np
import pytest

import neurosynth_jax as ns
from neurosynth_jax import train
from neurosynth_jax.training import devices, hosts
from tests import helpers, toy_gan
from tests.helpers import assert_trees_close, start_python


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def finish(processes):
    try:
        return [(*process.communicate(timeout=300), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def two_toy_hosts(tmp_path, *signal_at):
    address = free_address()
    command = ("-m", "tests.toy_gan")
    first = start_python(*command, tmp_path / "0", HOSTS=f"{address},2,0", devices=2)
    second = start_python(*command, tmp_path / "1", *signal_at, HOSTS=f"{address},2,1", devices=2)
    return finish([first, second])


def two_pcinr_hosts(tmp_path, *datasets):
    address, processes = free_address(), []
    for index, data in enumerate(datasets):
        overrides = helpers.tone_overrides(data, train__steps=5)
        flags = [f"--config.{key}={value}" for key, value in overrides.items()]
        flags += [f"--coordinator={address}", "--process_count=2", f"--process_index={index}"]
        flags += ["--config=diverse:test", f"--workdir={tmp_path / str(index)}"]
        processes.append(start_python("-m", "experiments.pcinr", *flags))
    return finish(processes)


def test_a_signal_to_one_host_stops_both_and_they_resume_to_equal_one(tmp_path):
    for out, err, status in two_toy_hosts(tmp_path, int(signal.SIGTERM), 33):
        assert (status, "saved at step 40" in out) == (143, True), err
    for out, err, status in two_toy_hosts(tmp_path):
        assert (status, "from step 40" in out) == (0, True), err
    assert not (tmp_path / "1").exists()
    two = list(np.load(tmp_path / "0/final.npz").values())
    assert_trees_close(two, jax.tree.leaves(toy_gan.train(tmp_path / "one")), tolerance=2e-3)


@pytest.mark.extra
@pytest.mark.filterwarnings("ignore:the error stayed")
def test_pcinr_on_two_hosts_equals_one_and_resumes_on_one_device(
    tmp_path, tones, capsys, monkeypatch
):
    for out, err, status in two_pcinr_hosts(tmp_path, tones, tones):
        assert (status, "on 2 hosts" in out) == (0, True), err
    monkeypatch.setattr(devices, "choose_devices", lambda _: jax.devices()[:1])
    for steps in (5, 8):
        for name in ("0", "one"):
            train(helpers.tone_config(tones, train__steps=steps), tmp_path / name)
        two, one = (ns.load(tmp_path / name).weights for name in ("0", "one"))
        assert_trees_close(two, one, tolerance=1e-3)
    assert capsys.readouterr().out.count("Resuming from step 5") == 2


@pytest.mark.parametrize(
    ("other", "cause"), [("low.wav", "the hosts differ"), ("typo", "another host")]
)
def test_other_or_missing_data_on_one_host_stops_both(tmp_path, tones, other, cause):
    (_, err, first), (_, _, second) = two_pcinr_hosts(tmp_path, tones, tones / other)
    assert (first, second, cause in err) == (2, 2, True), err


@pytest.mark.parametrize(("workers", "joins"), [("a,b", True), ("localhost", False), ("", False)])
def test_only_a_pod_is_joined_without_flags(monkeypatch, workers, joins):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda: calls.append(1))
    monkeypatch.setenv("TPU_WORKER_HOSTNAMES", workers)
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    hosts.connect(None, None, None)
    assert bool(calls) == joins


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ((None, 2, 0), "need all of"),
        (("127.0.0.1", 2, 0), "PORT"),
        (("127.0.0.1:1", 2, 2), "0 to 1"),
    ],
)
def test_incomplete_host_flags_are_refused(flags, cause):
    with pytest.raises(ns.UserError, match=cause):
        hosts.connect(*flags)
