"""Builds and reads the cache of preprocessed epochs, which is stored as a TFDS dataset.

1. `cache_key.py` names a dataset after its input files, its settings and the code that builds it.
2. `epoching.py` preprocesses the nights in parallel, and saves each in a temporary file.
3. `builder.py` has TFDS write those epochs into shards, and writes the index and the entries.
4. `records.py` reads epochs from the shards during training.
5. If the cache is a bucket, `bucket.py` copies the dataset between the bucket and the local disk.

Terms:
    shard: One ArrayRecord file, with the epochs of several nights.
    index: The labels, onsets and quality flags of all epochs (`index.npz`).
        `scorings.py` adds each scorer's stages and the soft labels, where nights have them.
    entry: The metadata of one night, such as its name and checksums (in `recordings.json`).
"""
