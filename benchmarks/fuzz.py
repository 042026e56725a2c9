"""Feeds a parser what a coverage-guided fuzzer makes of sample files. Only our error may come out.

    pip install atheris
    python -m benchmarks.fuzz tables|edf|xml|wfdb SAMPLES WORK [SECONDS]

SAMPLES is searched for files of that kind. WORK gets the corpus, and each input that fails.
"""

import contextlib
import importlib
import json
import sys
import traceback
import warnings
from pathlib import Path

SUFFIXES = {
    "tables": (".txt", ".csv", ".tsv", ".hyp", ".annot", ".ids", ".json"),
    "edf": (".edf", ".bdf"),
    "xml": (".xml", ".rml"),
    "wfdb": (".st", ".arousal"),
}
OPTIONS = ({}, {"stage_codes": "rem5"}, {"epoch_seconds": 20})
MOST_BYTES, MOST_SECONDS, MOST_MB = 6000, 20, 2048
_HEADER = "night 1 250 150000\nnight.dat 16 200 12 0 0 0 0 EEG\n"


def _seed(corpus: Path, samples: Path, suffixes: tuple[str, ...]) -> None:
    """An input's first byte chooses the suffix and the options."""
    corpus.mkdir(parents=True, exist_ok=True)
    for number, file in enumerate(sorted(samples.rglob("*"))):
        if file.suffix.lower() in suffixes:
            choice = bytes([suffixes.index(file.suffix.lower())])
            (corpus / f"seed{number}").write_bytes(choice + file.read_bytes()[: MOST_BYTES - 1])


def main(kind: str, samples: str, work: str, seconds: str = "600") -> None:
    import atheris

    for library in ("numpy", "edfio", "wfdb", "mne"):  # Their own coverage would only distract.
        importlib.import_module(library)
    with atheris.instrument_imports(include=["sleepjax"]):
        from sleepjax import SleepjaxError, inspect_file, read_recording

    suffixes, folder = SUFFIXES[kind], Path(work)
    _seed(folder / "corpus", Path(samples), suffixes)
    (folder / "night.hea").write_text(_HEADER)

    def attempt(content: bytes) -> None:
        """One input is kept for each line that fails, and the search goes on."""
        try:
            read(content)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            ours = [frame for frame in frames if "sleepjax" in frame.filename or frame is frames[0]]
            kept = folder / f"failure-{Path(ours[-1].filename).stem}-{ours[-1].lineno}"
            if not kept.exists():
                kept.write_bytes(content)
                traceback.print_exc()

    def read(content: bytes) -> None:
        options, suffix = divmod(int.from_bytes(content[:1]), len(suffixes))
        (file := folder / f"night{suffixes[suffix]}").write_bytes(content[1:])
        with contextlib.suppress(SleepjaxError):
            json.dumps(inspect_file(file, **OPTIONS[options % len(OPTIONS)]), allow_nan=False)
            if kind == "edf":
                for channel in read_recording(file).channels[:4]:
                    channel.load()

    warnings.simplefilter("ignore")
    limits = {"max_total_time": seconds, "max_len": MOST_BYTES, "timeout": MOST_SECONDS}
    limits |= {"rss_limit_mb": MOST_MB, "artifact_prefix": f"{folder}/"}
    flags = [f"-{name}={value}" for name, value in limits.items()]
    atheris.Setup([sys.argv[0], *flags, str(folder / "corpus")], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
