import contextlib
import os
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import jax
import mido
import numpy as np
import optax
import soundfile

from neurosynth_jax import UserError
from neurosynth_jax.datasets.sounds import Sounds, load_sounds
from neurosynth_jax.datasets.source import Clip
from neurosynth_jax.datasets.storage import Storage
from neurosynth_jax.training import loop
from neurosynth_jax.training.configs import load_config
from neurosynth_jax.training.train import check, system_of
from neurosynth_jax.training.trainer import Trainer

ROOT = Path(__file__).parents[1]
TONE_RATE, TONE_SECONDS = 8000, 0.1
PHRASE_STARTS = (0.5, 2, 3.5, 5)
TONES_HZ = {"low": 200, "middle": 300, "high": 450}


def tone(frequency_hz, *, seconds=1.0, rate=16_000, amplitude=0.5):
    times = np.arange(round(seconds * rate)) / rate
    return (amplitude * np.sin(2 * np.pi * frequency_hz * times)).astype(np.float32)


def hit(hz=250, *, hiss=0.1, seconds=0.4, rate=48_000):
    ring = tone(hz, seconds=seconds, rate=rate, amplitude=1)
    noise = np.random.default_rng(int(hz)).normal(0, hiss, len(ring))
    return np.float32(0.25 * (ring + noise) * np.geomspace(1, 0.02, len(ring)))


def hum(hz, level_db, samples, *, rate=16_000):
    """Six falling harmonics. `hz` may be a curve."""
    turns = np.cumsum(np.broadcast_to(hz, samples)) / rate
    audio = sum(np.sin(2 * np.pi * k * turns + k) / k for k in range(1, 7))
    return np.float32(audio / audio.std() * 10 ** (level_db / 20))


def vowel(seconds=1.0, rate=16_000, harmonics=45):
    """A swelling voice with vibrato, which has more harmonics than the first layer can follow."""
    time = np.arange(round(seconds * rate)) / rate
    phase = 2 * np.pi * (171 * time + 0.5 * np.sin(2 * np.pi * 5 * time))
    audio = sum(np.sin(k * phase + k**2) / k**1.5 for k in range(1, harmonics + 1))
    return np.float32(0.3 * audio * np.exp(-(((time / seconds - 0.5) / 0.4) ** 2)))


def phrase(levels_db, *, rate=16_000):
    """MIDI 62, 66, 69 and 74 at these levels, for a second each from `PHRASE_STARTS`."""
    audio, ramp = (
        np.zeros(round(6.5 * rate), np.float32),
        np.minimum(np.arange(rate) * 50 / rate, 1),
    )
    for start, key, level_db in zip(PHRASE_STARTS, (62, 66, 69, 74), levels_db, strict=True):
        note = hum(440 * 2 ** ((key - 69) / 12), level_db, rate, rate=rate)
        audio[round(start * rate) :][:rate] = note * ramp * ramp[::-1]
    return audio


def levels_db(audio, starts=PHRASE_STARTS, seconds=1.0, rate=16_000):
    """The level in the middle half of each of these spans."""
    parts = (audio[round((x + seconds / 4) * rate) :][: round(seconds * rate / 2)] for x in starts)
    return [10 * np.log10(np.mean(part**2) + 1e-20) for part in parts]


def strongest_hz(audio, rate):
    size = max(len(audio), 4 * rate)
    return np.abs(np.fft.rfft(audio * np.hanning(len(audio)), size)).argmax() * rate / size


def snr_db(reference, estimate):
    return 10 * np.log10(np.sum(reference**2) / (np.sum((reference - estimate) ** 2) + 1e-30))


def write(path, audio, rate=16_000, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, rate, **options)
    return path


def note_on(beat, key, velocity=90, channel=0):
    return beat, mido.Message("note_on", note=key, velocity=velocity, channel=channel)


def note_off(beat, key, channel=0):
    return beat, mido.Message("note_off", note=key, channel=channel)


def control(beat, number, value, channel=0):
    return beat, mido.Message("control_change", control=number, value=value, channel=channel)


def write_midi(folder, *tracks):
    """Each track is a list of (beat, message). A beat lasts half a second by default."""
    file = mido.MidiFile(ticks_per_beat=480)
    for events in tracks:
        track, now = file.add_track(), 0
        for beat, message in sorted(events, key=lambda event: event[0]):
            track.append(message.copy(time=round(480 * beat) - now))
            now = round(480 * beat)
    file.save(folder / "tune.mid")
    return folder / "tune.mid"


def write_tones(folder, amplitude=0.5):
    for name, hz in TONES_HZ.items():
        audio = tone(hz, seconds=TONE_SECONDS, rate=TONE_RATE, amplitude=amplitude)
        write(folder / f"{name}.wav", audio, TONE_RATE, subtype="FLOAT")
    return folder


def tone_overrides(folder, **changes):
    return {
        "data.source": str(folder),
        "unseen_notes": 0,
        "data.sample_rate": TONE_RATE,
        "data.seconds": TONE_SECONDS,
        "train.steps": 600,
        "train.preview_every": 300,
        "optimizer.decay_steps": 600,
        "optimizer.learning_rate": 3e-4,
    } | {key.replace("__", "."): value for key, value in changes.items()}


def tone_config(folder, words="test", **changes):
    overrides = tone_overrides(folder, **changes)
    return load_config(f"configs/diverse.py:{words}", overrides)


def start_python(*arguments, devices=1, cwd=ROOT, **variables):
    env = (
        os.environ
        | variables
        | {
            "JAX_NUM_CPU_DEVICES": str(devices),
            "JAX_PLATFORMS": "cpu",
            "PYTHONPATH": str(ROOT),
        }
    )
    command = [sys.executable, *map(str, arguments)]
    pipe = subprocess.PIPE
    return subprocess.Popen(
        command, cwd=cwd, env=env, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, text=True
    )


def python(*arguments, **options):
    """The exit status, standard output and standard error."""
    process = start_python(*arguments, **options)
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    return process.returncode, out, err


def assert_trees_close(ours, theirs, *, tolerance):
    """Each leaf within `tolerance` of the other tree's, relative to its largest element."""
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for (path, a), b in zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(theirs), strict=True):
        atol = tolerance * float(np.abs(b).max())
        np.testing.assert_allclose(a, b, rtol=0, atol=atol, err_msg=jax.tree_util.keystr(path))


def paper(section, config="diverse", **changes):
    """A section of a `paper` config."""
    return load_config(f"{config}:paper", {f"{section}.{k}": x for k, x in changes.items()})[
        section
    ]


def config_of(spec, **changes):
    return load_config(spec, {key.replace("__", "."): x for key, x in changes.items()})


def trainer_of(config, sounds=None, **options):
    """For these sounds, or else those that the config names."""
    check(config, **options)
    kind = system_of(config)
    reading = {key: x for key, x in kind.reading.items() if key != "for_split"}
    return Trainer(kind(config, sounds or load_sounds(config.data, **reading), **options))


def step_on(devices, trainer, state, batch, *, stage=0, steps=1):
    """The state and the metrics after some steps on one batch."""
    update = loop.parallelize(trainer.stages()[stage].update, jax.devices()[:devices])
    for step in range(steps):
        state, metrics = loop.on_host(update(loop.on_host(state), batch, 0, step))
    return state, metrics


def gradients(state):
    """Adam's first moments, which after one step are the gradients but for a factor."""
    return {name: optax.tree.get(rule, "mu") for name, rule in state["optimizer"].items()}


def lowered_for(platform, trainer, *, stage=0, devices=1):
    """A stage's step as text. It needs the fixture `every_platform`."""
    stages = trainer.stages()
    batch = stages[stage].batch(sum(x.steps for x in stages[:stage]), slice(None))
    step = loop.parallelize(stages[stage].update, jax.devices()[:devices])
    traced = step.trace(trainer.initial_state(), batch, 0, 0)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert platform != "tpu" or "stablehlo.fft" not in text, "a TPU compiles it for minutes"
    return text


def sizes(params):
    return {name: sum(x.size for x in jax.tree.leaves(tree)) for name, tree in params.items()}


def whole_sounds(clips, audio, rate=16_000):
    return Sounds(clips, Storage(audio), rate)


def silent_sounds(count, samples):
    clips = [Clip(f"{row}", "") for row in range(count)]
    return whole_sounds(clips, [np.zeros(samples, np.float32)] * count)


def data_config():
    """A `data` section that takes the first second of everything."""
    everything = {"data.families": (), "data.min_pitch": 0, "data.max_pitch": 127, "data.count": 0}
    return load_config("diverse", everything).data


@contextlib.contextmanager
def read_or_refused(*, most_bytes, most_lines=500_000):
    """The block may end in a `UserError`. Lines of Python stand for time, which would vary."""
    lines = 0

    def count(*_):
        nonlocal lines
        lines += 1
        assert lines < most_lines, "the reader does not come to an end"
        return count

    tracing = sys.gettrace()
    tracemalloc.start()
    sys.settrace(lambda frame, *_: count if "neurosynth_jax" in frame.f_code.co_filename else None)
    try:
        with contextlib.suppress(UserError), warnings.catch_warnings(action="ignore"):
            yield
        assert tracemalloc.get_traced_memory()[1] < most_bytes
    finally:
        sys.settrace(tracing)
        tracemalloc.stop()


def draw(*shapes):
    rng = np.random.default_rng(0)
    return [rng.normal(size=shape).astype(np.float32) for shape in shapes]


def flip_bit(path, share=0.5):
    content = bytearray(path.read_bytes())
    content[int(share * len(content))] ^= 1
    path.write_bytes(content)


MELODY = [69, 71, 72, 74, 76, 74]


def with_chords(third, fourth, level_db, *, rate=16_000):
    """`MELODY` in notes of half a second, with further keys under its third and fourth."""

    def note(key):
        hz = 440 * 2 ** ((key - 69) / 12)
        return sum(tone(k * hz, seconds=0.5, rate=rate, amplitude=0.1 / k) for k in range(1, 7))

    under = zip(MELODY, [[], [], third, fourth, [], []], strict=True)
    return np.hstack([note(key) + 10 ** (level_db / 20) * sum(map(note, x)) for key, x in under])


def notes_heard(audio, rate):
    """The key in the middle of each half second by librosa, or None for a rest."""
    import librosa

    middles = audio[: 3 * rate].reshape(6, -1)[:, rate // 8 : -rate // 8]
    hz = np.median(librosa.yin(middles, fmin=50, fmax=2000, sr=rate), axis=1)
    keys = zip(librosa.hz_to_midi(hz), middles.std(axis=1), strict=True)
    return [round(key) if level > 1e-4 else None for key, level in keys]
