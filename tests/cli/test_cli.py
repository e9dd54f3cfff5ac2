import itertools
import json
import shutil

import numpy as np
import pytest
import soundfile
import soxr

import neurosynth_jax as ns
from tests.helpers import (
    TONE_RATE,
    note_off,
    note_on,
    python,
    snr_db,
    strongest_hz,
    tone,
    write,
    write_midi,
)

CHEAP = "--metrics=snr_db,lsd_db,dft_mse"


def read(path):
    return soundfile.read(path, dtype="float32")[0]


def stereo_and_mix(folder, audio):
    """A 44.1 kHz stereo file whose channels differ, and its mono mix."""
    mix = soxr.resample(audio, TONE_RATE, 44_100)
    side = tone(1000, seconds=len(mix) / 44_100, rate=44_100, amplitude=0.25)
    both = np.stack([mix + side, mix - side], axis=1)
    return (
        write(folder / "stereo.wav", both, 44_100, subtype="FLOAT"),
        write(folder / "mono.wav", both.mean(axis=1), 44_100, subtype="FLOAT"),
    )


def test_help_does_not_import_jax():
    script = (
        "import atexit, sys; from neurosynth_jax.cli.main import main;"
        "atexit.register(lambda: print(sorted({'jax', 'numpy'} & set(sys.modules))));"
        "main(['--help'])"
    )
    status, out, _ = python("-c", script)
    assert status == 0 and "resynth" in out and out.endswith("[]\n")


def test_a_model_file_alone_works_in_a_new_process(run, tmp_path):
    shutil.copy(run / "model.safetensors", tmp_path / "moved.safetensors")
    command = ("-m", "neurosynth_jax.cli", "render", "moved.safetensors", "a.wav", "--like=high")
    assert python(*command, cwd=tmp_path)[0] == 0
    audio, rate = soundfile.read(tmp_path / "a.wav")
    assert rate == TONE_RATE
    assert snr_db(read(run / "audio/reconstruction/high.wav"), audio) > 70


def test_a_mono_instrument_treats_stereo_as_its_mono_mix(neurosynth, run, tones, tmp_path):
    def results(path):
        out = tmp_path / "out.wav"
        sounds = []
        for command in (
            ["resynth", run, path],
            ["morph", run, path, "low"],
            ["render", run, "--like", path],
        ):
            assert neurosynth(*command, out)[0] == 0
            sounds.append(out.read_bytes())
        return sounds, json.loads(neurosynth("inspect", path, "--json")[1])

    stereo, mono = stereo_and_mix(tmp_path, read(tones / "high.wav"))
    assert results(stereo) == results(mono)


def test_resynth_mirrors_a_folder_and_keeps_each_length(neurosynth, run, tones, tmp_path):
    source, low = tmp_path / "in", read(tones / "low.wav")
    write(source / "a.wav", low, TONE_RATE)
    write(source / "a.flac", read(tones / "high.wav"), TONE_RATE)
    write(source / "sub/b.aiff", tone(200, seconds=0.2501, rate=44_100), 44_100)
    (source / "empty.wav").touch()
    status, _, err = neurosynth("resynth", run, source, tmp_path / "out", "--sample-rate=44100")
    assert status == 0 and "empty.wav: the file is empty" in err
    made = {
        p.relative_to(tmp_path / "out").as_posix(): read(p)
        for p in (tmp_path / "out").rglob("*.wav")
    }
    assert {name: len(audio) for name, audio in made.items()} == {
        "a.wav": 4410, "a.flac.wav": 4410, "sub/b.wav": 11_029,
    }  # fmt: skip
    scores = json.loads(neurosynth("evaluate", source, tmp_path / "out", "--json", CHEAP)[1])
    assert scores["files"] == 3 and scores["sounds"]["a.flac"]["snr_db"] > 15


def test_morph_starts_at_one_sound_and_ends_at_the_other(neurosynth, run, tones, tmp_path):
    assert neurosynth("morph", run, tones / "low.wav", "high", tmp_path / "a.wav")[0] == 0
    windows = read(tmp_path / "a.wav").reshape(8, -1)
    assert [strongest_hz(w, TONE_RATE) for w in windows[[0, -1]]] == pytest.approx(
        [200, 450], abs=3
    )
    assert all(snr_db(a, b) < 60 for a, b in itertools.pairwise(windows))


def test_set_shift_and_curves_reach_the_controls(neurosynth, run, tmp_path):
    instrument = ns.load(run)
    (tmp_path / "c.csv").write_text("Time;timbre.1\n0;0\n0,2;0,5\n")
    options = ["--set=timbre=0.1", "--shift", "timbre.0=-0.3", "--curves", tmp_path / "c.csv"]
    assert neurosynth("render", run, tmp_path / "a.wav", *options)[0] == 0
    timbre = np.full((3, 16), 0.1)
    timbre[:, 0], timbre[:, 1] = -0.2, [0, 0.25, 0.5]
    assert snr_db(instrument.render({"timbre": timbre}), read(tmp_path / "a.wav")) > 60


def test_a_silent_output_and_a_flattened_tune_are_warned_of(neurosynth, tmp_path):
    out, tune = tmp_path / "a.wav", write_midi(tmp_path, [note_on(0, 66), note_off(0.2, 66)])
    assert "a.wav is silent" in neurosynth("render", "violin", out, "--set=pitch=127")[2]
    assert "replaces the tune's notes" in neurosynth("play", "winds", tune, out, "--set=y=0")[2]
    assert not neurosynth("play", "winds", tune, out, "--set=x=0")[2]


def test_evaluate_pairs_by_stem_and_names_what_it_left_out(neurosynth, tmp_path):
    for name in ("a", "b", "c", "d"):
        write(tmp_path / f"ref/{name}.flac", tone(440))
    write(tmp_path / "est/deep/a.wav", 0.9 * tone(440))
    write(tmp_path / "est/b.wav", tone(440, seconds=0.5))
    write(tmp_path / "est/e.wav", tone(440))
    (tmp_path / "est/d.wav").touch()
    status, out, _ = neurosynth("evaluate", tmp_path / "ref", tmp_path / "est", CHEAP)
    assert status == 0 and "2 pairs" in out and "11.51" in out  # Between 20 and 3.01 dB.
    err = neurosynth("evaluate", tmp_path / "ref", tmp_path / "est", CHEAP)[2]
    assert "left out: c" in err and "lengths: b" in err and "d.wav: the file is empty" in err
    assert "not scored: e" in err


def test_inspect_describes_a_model(neurosynth, run):
    facts = json.loads(neurosynth("inspect", run, "--json")[1])
    assert (facts["sample_rate"], facts["frame_rate"], facts["latency_samples"]) == (
        TONE_RATE,
        10,
        0,
    )
    assert facts["controls"]["timbre"]["size"] == 16
    assert "timbre (16 numbers" in neurosynth("inspect", run / "model.safetensors")[1]


def test_inspect_measures_data_and_passes_over_rests(neurosynth, tmp_path):
    write(
        tmp_path / "low/a.wav",
        np.hstack([tone(220, seconds=4), np.zeros(64_000), tone(220, seconds=4)]),
    )
    write(tmp_path / "high/b.wav", tone(880, seconds=6, amplitude=0.05))
    (tmp_path / "c.wav").touch()
    facts = json.loads(neurosynth("inspect", tmp_path, "--json")[1])
    assert (facts["sounds"], facts["minutes"]) == (2, 0.3) and facts["pitched_share"] > 0.99
    assert (facts["pitch_midi"]["low"], facts["pitch_midi"]["high"]) == (57, 81)
    assert (facts["level_dbfs"]["low"], facts["level_dbfs"]["high"]) == pytest.approx(
        (-29, -9), abs=0.11
    )
    assert "c.wav: the file is empty" in neurosynth("inspect", tmp_path)[1]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("render typo out.wav", "no model at typo"),
        ("render in/a.wav RUN", "name the model first"),
        ("render RUN out.ogg --sample-rate=384000", "up to 192000"),
        ("render RUN out.opus --sample-rate=44100", "24000, 48000"),
        ("render RUN out.wav --secs 1", "neurosynth render --help"),
        ("render RUN out.wav --curves in", "is a folder"),
        ("render footsteps out.wav --like snow", "--set class.snow=1"),
        ("render footsteps out.wav --set class.snow=0", "every class that is set is 0"),
        ("render violin out.wav --set pitch=440", "0 to 127 MIDI"),
        ("resynth RUN in out.wav", "must be one too"),
        ("render RUN", "OUT"),
        ("render RUN out.txt", ".wav"),
        ("render RUN in", "is a folder"),
        ("render RUN in/a.wav/out.wav", "in/a.wav is a file"),
        ("render RUN out.wav --seconds=-1", "-1 s"),
        ("render RUN out.wav --seconds=nan", "nan s"),
        ("render RUN out.wav --sample-rate=0", "--sample-rate is 0"),
        ("render RUN out.wav --set pitch=60", "choose from timbre"),
        ("render RUN out.wav --set timbre", "NAME=NUMBER"),
        ("render RUN out.wav --shift timbre=inf", "NAME=NUMBER"),
        ("render RUN out.wav --curves none.csv", "no such file"),
        ("render RUN out.wav --like hihg", "did you mean high"),
        ("render RUN link.wav --like in/a.wav", "also an input"),
        ("resynth RUN in/a.wav in/../in/a.wav", "also an input"),
        ("resynth RUN none.wav out.wav", "no such file"),
        ("resynth RUN in in", "in the input folder"),
        ("resynth RUN in link.wav", "is a file"),
        ("resynth RUN empty out", "no usable sound"),
        ("morph RUN low in/a.wav in/a.wav", "also an input"),
        ("evaluate in in/a.wav", "two of a kind"),
        ("evaluate in empty", "has a partner"),
        ("evaluate in in --metrics=snr", "unknown metric"),
        ("inspect typo", "does not exist"),
        ("inspect empty", "no usable sound"),
        ("dance", "invalid choice"),
    ],
)
def test_a_mistake_gives_one_line_and_changes_nothing(
    neurosynth, run, tmp_path, monkeypatch, command, cause
):
    monkeypatch.chdir(tmp_path)
    before = write(tmp_path / "in/a.wav", tone(440, seconds=0.1)).read_bytes()
    (tmp_path / "link.wav").symlink_to("in/a.wav")
    (tmp_path / "empty").mkdir()
    status, _, err = neurosynth(*(run if word == "RUN" else word for word in command.split()))
    assert (status, len(err.splitlines())) == (2, 1) and cause in err
    assert len(list(tmp_path.rglob("*"))) == 4 and (tmp_path / "in/a.wav").read_bytes() == before


def test_a_take_of_footsteps_has_a_usable_level_that_a_shift_still_moves(neurosynth, tmp_path):
    peaks = []
    for shift in (0, -12):
        neurosynth("render", "footsteps", tmp_path / "a.wav", "--shift", f"loudness={shift}")
        audio = soundfile.read(tmp_path / "a.wav")[0]
        peaks.append(ns.dsp.loudness_db(audio, sample_rate=16_000, hop=160).max())
    assert peaks == pytest.approx([-18, -30], abs=3)


@pytest.mark.parametrize("flag", ["--reverb", "--room"])
def test_a_reverb_that_is_cut_short_fades(neurosynth, tmp_path, flag):
    neurosynth("render", "flute", tmp_path / "a.wav", "--seconds", 0.5, flag)
    audio = soundfile.read(tmp_path / "a.wav")[0]
    assert len(audio) == 8000 and abs(audio[-8:]).max() < 1e-3 * abs(audio[-2000:]).max()
