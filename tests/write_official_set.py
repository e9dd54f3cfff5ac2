"""Writes notes as TFDS writes the official `nsynth` set. Runs in an environment with TensorFlow.

write_official_set.py NOTES.npz DATA_DIR
"""

import sys

import numpy as np
import tensorflow as tf
import tensorflow_datasets as tfds
from tensorflow_datasets.core.utils import gcs_utils

gcs_utils._is_gcs_disabled = True
features = tfds.builder("nsynth/full", data_dir=sys.argv[2]).info.features
notes = np.load(sys.argv[1])


def dataset(names):
    count = len(names)
    return tf.data.Dataset.from_tensor_slices(
        {
            "id": names,
            "audio": np.stack([notes[name] for name in names]),
            "pitch": np.int64([int(name.split("-")[1]) for name in names]),
            "velocity": np.int64([int(name.split("-")[2]) for name in names]),
            "instrument": {key: np.zeros(count, np.int64) for key in features["instrument"]},
            "qualities": {key: np.zeros(count, bool) for key in features["qualities"]},
        }
    )


names = sorted(notes)
tfds.dataset_builders.store_as_tfds_dataset(
    name="nsynth",
    config="full",
    version="2.3.3",
    data_dir=sys.argv[2],
    features=features,
    split_datasets={"train": dataset(names[1:]), "test": dataset(names[:1])},
    download_config=tfds.download.DownloadConfig(num_shards=None, try_download_gcs=False),
)
