"""Every experiment, as a user runs it on an untidy folder, through the mishaps of a long run."""

import re
import shutil
import signal
import time

import pytest

import neurosynth_jax as ns
from neurosynth_jax.instrument.model_file import SYSTEMS
from tests.helpers import hit, python, start_python, tone, write

pytestmark = [pytest.mark.extra, pytest.mark.slow]
RATE = 22_050
CONFIGS = {"pcinr": "diverse.py:test", "framed": "diverse.py:test,framed"}
FLAGS = {
    "fader_rave": ["--config.train.representation_steps=12"],
    "sound_model": ["--config.gan_training.steps=0,0,0,0,24"],
    "tone_transfer": ["--config.train.preview_every=12"],
}
# No file can grow past 8 kB, which is room for config.json and none for a checkpoint.
ON_A_FULL_DISK = """
import resource, runpy, sys
resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))
runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
"""


def write_untidy_folder(folder):
    """Fewer sounds than a batch, and a class of one."""
    for name, hz, seconds, rate in (
        ("a/short.wav", 200, 0.01, 16_000),
        ("a/second.mp3", 262, 1, 44_100),
        ("b/long.aiff", 330, 5, 8000),
    ):
        audio = tone(hz, seconds=seconds, rate=rate, amplitude=0.2)
        write(folder / name, audio + 0.2 * hit(2 * hz, seconds=seconds, rate=rate), rate)
    write(folder / ".hidden/secret.wav", hit())
    (folder / "empty.wav").touch()
    (folder / "notes.txt").write_text("Three tones")


def saved_steps(workdir):
    return sorted(int(p.name) for p in workdir.glob("checkpoints/*") if p.name.isdecimal())


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_rival_a_kill_and_a_full_disk_change_nothing(system, tmp_path):
    write_untidy_folder(tmp_path / "data")
    command = [
        f"experiments.{system.replace('framed', 'pcinr')}",
        f"--config=configs/{CONFIGS.get(system, f'{system}.py:test')}",
        "--data=data",
        f"--config.data.sample_rate={RATE}",
        "--config.train.steps=24",
        *FLAGS.get(system, ()),
    ]
    status, out, err = python("-m", *command, "--workdir=unbroken", cwd=tmp_path)
    assert status == 0, err
    assert "skipped empty.wav" in out and "skipped notes.txt" in out and "secret" not in out

    broken = tmp_path / "My Drive/Colab Notebooks/run"
    command.append(f"--workdir={broken.relative_to(tmp_path)}")
    process = start_python("-m", *command, "--config.train.checkpoint_seconds=0", cwd=tmp_path)
    try:
        while process.poll() is None and max(saved_steps(broken), default=0) < 3:
            time.sleep(0.005)
        process.send_signal(signal.SIGSTOP)
        status, _, err = python("-m", *command, cwd=tmp_path)
        assert status == 2 and "another process is training" in err
    finally:
        process.kill()
        process.communicate()
    kept = saved_steps(broken)[-1]
    models = {path: path.read_bytes() for path in broken.glob("model.safetensors")}
    assert process.returncode == -signal.SIGKILL and kept < 24

    no_caching = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "1e9"}
    saving = "--config.train.checkpoint_seconds=0"
    status, _, err = python("-c", ON_A_FULL_DISK, *command, saving, cwd=tmp_path, **no_caching)
    assert status == 2 and "make room" in err and "Traceback" not in err, err
    assert saved_steps(broken)[-1] == kept
    assert all(path.read_bytes() == content for path, content in models.items())

    status, out, err = python("-m", *command, cwd=tmp_path)
    assert status == 0, err
    assert int(re.search(r"Resuming from step (\d+)", out)[1]) == kept
    for name in ("model.safetensors", "metrics.jsonl", "results.json"):
        assert (broken / name).read_bytes() == (tmp_path / "unbroken" / name).read_bytes(), name

    moved = shutil.move(broken / "model.safetensors", tmp_path / "moved")
    assert len(ns.load(moved).render(seconds=0.2)) == 0.2 * RATE
