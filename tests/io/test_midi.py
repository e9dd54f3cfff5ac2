import librosa
import mido
import numpy as np
import pretty_midi
import pytest
import soundfile

from neurosynth_jax import AudioWarning
from neurosynth_jax.io.midi import read_midi
from tests.helpers import control, levels_db, note_off, note_on, strongest_hz, write_midi


def spans(path):
    notes = read_midi(path).notes
    return [(n.key, round(n.start_seconds, 3), round(n.end_seconds, 3)) for n in notes]


def test_the_tunes_read_as_pretty_midi_reads_them(recordings):
    for path in sorted((recordings / "midi").glob("*.mid")):
        tracks = pretty_midi.PrettyMIDI(str(path)).instruments
        theirs = sorted((n.start, n.pitch, n.end) for track in tracks for n in track.notes)
        ours = [(n.start_seconds, n.key, n.end_seconds) for n in read_midi(path).notes]
        np.testing.assert_allclose(ours, theirs, atol=0.02)  # Its grace notes can be shorter.


def test_tempo_changes_in_another_track_move_the_notes(tmp_path):
    tempo = [(1, mido.MetaMessage("set_tempo", tempo=1_000_000))]
    notes = [note_on(0, 60), note_off(2, 60), note_on(2, 62), note_on(3, 62, 0)]
    assert spans(write_midi(tmp_path, notes, tempo)) == [(60, 0, 1.5), (62, 1.5, 2.5)]


def test_the_pedal_holds_and_a_repeat_cuts_even_just_before_the_release(tmp_path):
    events = [control(0, 64, 127), note_on(0, 60), note_off(1, 60), note_on(2, 60)]
    events += [note_off(3, 60), control(4, 64, 0), note_on(4, 67), note_on(5, 67)]
    events += [note_off(5.1, 67), note_off(8, 67)]
    expected = [(60, 0, 1), (60, 1, 2), (67, 2, 2.5), (67, 2.5, 4)]
    assert spans(write_midi(tmp_path, events)) == expected


def test_a_lost_release_sticks_no_key_and_an_odd_key_signature_does_no_harm(tmp_path):
    events = [(0, mido.MetaMessage("key_signature", key="D")), note_on(0, 60), note_on(1, 60)]
    path = write_midi(tmp_path, [*events, note_off(2, 60), control(9, 1, 0)])
    path.write_bytes(path.read_bytes().replace(b"\x59\x02\x02\x00", b"\x59\x02\x02\xff"))
    assert spans(path) == [(60, 0, 0.5), (60, 0.5, 1)]


def test_a_bend_follows_its_range_and_stays_in_its_channel(tmp_path):
    events = [control(0, 101, 0), control(0, 100, 0), control(0, 6, 12), note_on(0, 60)]
    events += [note_on(0, 50, channel=1), (1, mido.Message("pitchwheel", pitch=-4096))]
    tune = read_midi(write_midi(tmp_path, [*events, note_off(2, 60), note_off(2, 50, 1)]))
    bent = [tune.pitch(note, np.array([0.25, 0.75])).tolist() for note in tune.notes]
    assert bent == [[50, 50], [60, 54]]


def test_drums_are_left_out_with_a_warning(tmp_path):
    with pytest.warns(AudioWarning, match="1 drum notes"):
        assert (
            len(
                spans(
                    write_midi(
                        tmp_path, [note_on(0, 36, channel=9), note_on(0, 60), note_off(1, 60)]
                    )
                )
            )
            == 1
        )


@pytest.mark.parametrize(
    ("events", "cause"),
    [
        ([control(1, 7, 90)], "has no notes: give"),
        ([note_on(0, 36, channel=9)], "no notes but drums"),
        ([note_on(0, 60), note_off(20_000, 60)], "cut it to 7200 s"),
        ([note_on(0, key, channel=c) for key in range(128) for c in range(5)], "thin them"),
    ],
)
def test_a_file_that_cannot_be_played_is_refused(neurosynth, tmp_path, events, cause):
    status, _, err = neurosynth("play", "flute", write_midi(tmp_path, events), tmp_path / "o.wav")
    assert status == 2 and cause in err and err.count("\n") == 1
    assert not (tmp_path / "o.wav").exists()


@pytest.fixture
def play(neurosynth, tmp_path):
    def call(tune, *options, model="flute"):
        path = write_midi(tmp_path, tune) if isinstance(tune, list) else tune
        assert neurosynth("play", model, path, tmp_path / "out.wav", *options)[0] == 0
        return soundfile.read(tmp_path / "out.wav")[0]

    return call


def test_notes_sound_on_time_with_velocity_and_bend(play):
    events = [note_on(1, 69, 100), note_off(2, 69), note_on(3, 69, 50), note_off(4, 69)]
    audio = play([*events, (2.5, mido.Message("pitchwheel", pitch=4096))])
    assert np.flatnonzero(np.abs(audio) > 0.01)[0] / 16_000 == pytest.approx(0.505, abs=0.005)
    assert not audio[17_200:24_000].any()
    loud, soft = audio[9000:15_000], audio[25_000:31_000]
    assert 20 * np.log10(loud.std() / soft.std()) == pytest.approx(6.02, abs=0.3)
    for note, hz in ((loud, 440), (soft, 466.2)):
        assert np.median(librosa.yin(note, fmin=200, fmax=900, sr=16_000)) == pytest.approx(
            hz, 3e-3
        )


@pytest.mark.extra
@pytest.mark.parametrize(
    "number", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 5))]
)
def test_a_traditional_tune_plays_at_its_pitches_and_times(play, recordings, number):
    path = sorted((recordings / "midi").glob("*.mid"))[number]
    notes = [
        note for track in pretty_midi.PrettyMIDI(str(path)).instruments for note in track.notes
    ]
    audio = play(path, model="violin")
    assert len(audio) / 16_000 == pytest.approx(max(note.end for note in notes) + 0.06, abs=0.02)
    if sum(note.end - note.start for note in notes) > 1.1 * len(audio) / 16_000:  # Accompanied.
        peaks = []
        for note in (note for note in notes if note.end - note.start > 0.1):
            part = audio[round(16_000 * note.start) : round(16_000 * note.end)]
            spectrum = np.abs(np.fft.rfft(part * np.hanning(len(part)), 16_000))
            hz = round(librosa.midi_to_hz(note.pitch))
            peaks.append(spectrum[hz] / np.percentile(spectrum[:2000], 25))
        assert np.mean(np.array(peaks) > 10) > 0.99
        return
    found = librosa.yin(audio, fmin=150, fmax=1500, sr=16_000, frame_length=512, hop_length=80)
    long = [note for note in notes if note.end - note.start > 0.1]
    for seconds in ([note.start + 0.06 for note in long], [note.end - 0.02 for note in long]):
        heard = librosa.hz_to_midi(found[np.round(200 * np.array(seconds)).astype(int)])
        assert np.mean(np.abs(heard - [note.pitch for note in long]) < 0.3) > 0.99


def test_a_chord_has_all_its_notes(play):
    keys = [64, 68, 73]
    audio = play([note_on(0, key) for key in keys] + [note_off(2, key) for key in keys])
    spectrum = np.abs(np.fft.rfft(audio[:16_000] * np.hanning(16_000)))
    for key in keys:
        hz = round(librosa.midi_to_hz(key))
        assert spectrum[hz - 1 : hz + 2].max() > 30 * spectrum[hz + 10 : hz + 15].max()


def heard(audio, start, end):
    found = librosa.yin(
        audio[round(16_000 * start) : round(16_000 * end)],
        fmin=200,
        fmax=900,
        sr=16_000,
        frame_length=512,
        hop_length=80,
    )
    return librosa.hz_to_midi(found[4:-4])


@pytest.mark.parametrize("model", ["flute", "winds"])
@pytest.mark.parametrize("number", [2, 7, 11])
def test_breath_volume_and_expression_set_the_level(play, model, number):
    events = [control(0, number, 32), note_on(0, 62), control(2, number, 127), note_off(4, 62)]
    soft, loud = levels_db(
        play(events, "--set", "loudness=-30") if model == "flute" else play(events, model=model),
        (0, 1),
    )
    assert loud - soft == pytest.approx(24, abs=0.3 if model == "flute" else 1.5)


def test_controllers_at_rest_and_pressure_outside_a_zone_change_nothing(play):
    notes = [note_on(0, 62), note_off(1, 62)]
    at_rest = [control(0, *pair) for pair in ((1, 0), (2, 0), (7, 100), (11, 127))]
    pressure = (0, mido.Message("aftertouch", value=99))
    np.testing.assert_array_equal(play([*at_rest, pressure, *notes]), play(notes))


def test_the_modulation_wheel_gives_vibrato(play):
    audio = play([note_on(0, 69), control(2, 1, 127), note_off(4, 69)])
    assert np.ptp(heard(audio, 0.1, 0.9)) < 0.05
    assert np.percentile(heard(audio, 1.1, 1.9), [2, 98]) == pytest.approx([68.5, 69.5], abs=0.06)


def test_a_zone_has_wide_bends_pressure_a_master_and_no_drums(play):
    events = [control(0, 101, 0), control(0, 100, 6), control(0, 6, 15), note_on(0, 62, channel=9)]
    events += [(2, mido.Message("pitchwheel", pitch=1195, channel=9))]
    events += [(2, mido.Message("aftertouch", value=127, channel=9))]
    events += [control(3, 64, 127), note_off(4, 62, channel=9), control(6, 64, 0)]
    audio = play([*events, (4, mido.Message("pitchwheel", pitch=4096))])
    found = [np.median(heard(audio, start + 0.1, start + 0.9)) for start in range(3)]
    assert found == pytest.approx([62, 69, 70], abs=0.05)
    assert np.diff(levels_db(audio, (0, 1))) == pytest.approx(12, abs=0.3)


def test_a_bend_on_another_port_leaves_the_tune_alone(play, tmp_path):
    # Some sequencers name a track's port only after its first controllers.
    other = [
        (0, mido.Message("pitchwheel", pitch=8191)),
        (0, mido.MetaMessage("midi_port", port=1)),
    ]
    audio = play(write_midi(tmp_path, [note_on(0, 62), note_off(2, 62)], other))
    assert np.median(heard(audio, 0.1, 0.9)) == pytest.approx(62, abs=0.05)


@pytest.mark.parametrize("tracks", [1, 2])
def test_a_key_that_overlaps_itself_sounds_to_its_last_release(play, tmp_path, tracks):
    long, short = [note_on(0, 62), note_off(6, 62)], [note_on(1, 62), note_off(2, 62)]
    audio = play(write_midi(tmp_path, *([long, short] if tracks == 2 else [long + short])))
    assert len(audio) / 16_000 == pytest.approx(3.06) and levels_db(audio, [2])[0] > -40


def test_a_note_without_a_release_ends_with_its_track(neurosynth, tmp_path):
    tune = write_midi(
        tmp_path, [control(120, 7, 100, channel=1)], [note_on(0, 62), control(1, 10, 0)]
    )
    _, out, err = neurosynth("play", "flute", tune, tmp_path / "out.wav")
    assert "0.56 s" in out and "note-off" in err


def test_curves_run_in_the_tune_s_time(play, tmp_path):
    (tmp_path / "c.csv").write_text("time,loudness\n0,-20\n1,-20\n1,-40\n")
    events = [note_on(0, 69), note_off(1, 69), note_on(2, 69), note_off(3, 69)]
    audio = play(events, "--curves", tmp_path / "c.csv", "--shift", "pitch=-2")
    levels = [20 * np.log10(audio[start:][:6000].std()) for start in (1000, 17_000)]
    np.testing.assert_allclose(levels, [-20, -40], atol=0.5)
    assert strongest_hz(audio[1000:7000], 16_000) / 392 % 1 == pytest.approx(0, abs=0.01)


def test_an_instrument_without_pitch_names_those_that_have_it(neurosynth, run, tmp_path):
    status, _, err = neurosynth("play", run, tmp_path / "a.mid", tmp_path / "o.wav")
    assert status == 2 and "no pitch" in err and "violin" in err
