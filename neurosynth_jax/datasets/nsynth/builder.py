"""Our TensorFlow Datasets builder over the json/wav release. It needs no TensorFlow."""

import contextlib
import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from array_record.python.array_record_module import ArrayRecordWriter
from tensorflow_datasets.core.utils import gcs_utils

from neurosynth_jax.datasets.nsynth import release
from neurosynth_jax.datasets.source import FAMILIES, parse_note_name
from neurosynth_jax.errors import UserError

SPLIT = "notes"
_NOTES_PER_SHARD = 4096


class NsynthRelease(tfds.core.DatasetBuilder):
    """One split of the release, as ArrayRecord.

    It writes its own shards: past 1 GB, `GeneratorBasedBuilder` shuffles through TensorFlow.
    """

    VERSION = tfds.core.Version("1.0.0")

    def __init__(self, *, source: Path, data_dir: Path) -> None:
        gcs_utils._is_gcs_disabled = True  # TFDS would look this set up in its public bucket.
        self._source = source
        super().__init__(data_dir=data_dir)
        self.info.set_file_format("array_record")

    def _info(self) -> Any:
        audio = tfds.features.Tensor(shape=(release.SAMPLES,), dtype=np.int16, encoding="bytes")
        features = {
            "id": tfds.features.Text(),
            "audio": audio,
            "pitch": tfds.features.ClassLabel(num_classes=128),
            "velocity": tfds.features.ClassLabel(num_classes=128),
            "family": tfds.features.ClassLabel(names=FAMILIES),
        }
        return tfds.core.DatasetInfo(
            builder=self,
            description="Notes of the NSynth json/wav release.",
            features=tfds.features.FeaturesDict(features),
        )

    def _download_and_prepare(self, dl_manager: Any, download_config: Any = None) -> None:
        folder, skipped = Path(self.data_path), []
        lengths: list[int] = []
        notes = release.read_notes(self._source, lambda *why: skipped.append(why))
        for first in notes:
            path = str(folder / str(len(lengths)))
            lengths.append(0)
            with contextlib.closing(ArrayRecordWriter(path, "group_size:1,zstd:1")) as writer:
                for note in itertools.chain([first], itertools.islice(notes, _NOTES_PER_SHARD - 1)):
                    writer.write(self._serialize(*note))
                    lengths[-1] += 1
        if not lengths:
            raise UserError(
                f"{self._source} holds no NSynth notes: give a release, or a plain folder"
            )

        template = tfds.core.ShardedFileTemplate(
            data_dir=self.data_path,
            dataset_name=self.name,
            split=SPLIT,
            filetype_suffix="array_record",
        )
        for index, name in enumerate(template.sharded_filenames(len(lengths))):
            (folder / str(index)).rename(folder / name)
        size = sum(path.stat().st_size for path in folder.iterdir())
        split = tfds.core.SplitInfo(SPLIT, lengths, size, filename_template=template)
        self.info.set_splits(tfds.core.SplitDict([split]))
        (folder / "skipped.json").write_text(json.dumps(skipped), encoding="utf-8")

    def _serialize(self, name: str, audio: np.ndarray) -> bytes:
        family, pitch = parse_note_name(name)
        example = {
            "id": name,
            "audio": audio,
            "pitch": pitch,
            "velocity": int(name[-3:]),
            "family": family,
        }
        return self.info.features.serialize_example(example)

    def _as_dataset(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError("ArrayRecord has no tf.data reader: use as_data_source")
