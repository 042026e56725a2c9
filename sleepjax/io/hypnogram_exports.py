"""A hypnogram as other programs read it: Luna, BIDS, and the XML of the NSRR and of Profusion."""

import json
import re
import zlib
from collections.abc import Callable, Sequence
from xml.etree import ElementTree

from sleepjax.core.caveats import CAVEATS
from sleepjax.core.errors import check_choice, warn
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.labels import EPOCH_S, STAGES, stage_names
from sleepjax.io.export import runs

Files = dict[str, str | bytes]
_ALIASES = {"luna": "eannot", "xml": "nsrr", "events": "bids"}
_CODES = {"W": 0, "N1": 1, "N2": 2, "N3": 3, "REM": 5, "?": 9}
_CONCEPTS = {"W": "Wake", "REM": "REM sleep", "?": "Unscored", "Sleep": "Sleep"}
_CONCEPTS |= {f"N{depth}": f"Stage {depth} sleep" for depth in (1, 2, 3)}


def standard_texts(hypnogram: Hypnogram) -> list[str]:
    """Each epoch's stage as EDF+ words it."""
    names = stage_names(hypnogram.stages, hypnogram.classes)
    return [f"Sleep stage {'R' if name == 'REM' else name}" for name in names]


def spans_of(hypnogram: Hypnogram) -> list[Event]:
    """Runs of stages that cover the whole night, then any events."""
    return [*runs(hypnogram.onsets_s, standard_texts(hypnogram)), *hypnogram.events]


def prediction_mark(hypnogram: Hypnogram) -> str:
    """Returns a word for an export of a model's stages. It no longer fits once they are edited."""
    names = [name for name in stage_names(hypnogram.stages, hypnogram.classes) if name != "?"]
    return f"predicted_{zlib.crc32(' '.join(names).encode()):08x}"


def _starts_with_recording(hypnogram: Hypnogram, what: str) -> bool:
    if hypnogram.offset_s:
        warn(
            f"{hypnogram.name}: its epochs start {hypnogram.offset_s:g} s into the recording, "
            f"which {what} cannot say, so that is not written. Export nsrr or bids."
        )
    return not hypnogram.offset_s


def _eannot(stem: str, hypnogram: Hypnogram, caveats: Sequence[str]) -> Files:
    """It has no room for a remark, so the caveats go into its name."""
    if not _starts_with_recording(hypnogram, "an .eannot file"):
        return {}
    names = stage_names(hypnogram.stages, hypnogram.classes)
    lines = ({"REM": "R", "NREM": "NR"}.get(name, name) + "\n" for name in names)
    return {
        ".".join([stem, *(word for word in caveats if word in CAVEATS), "eannot"]): "".join(lines)
    }


def _bids(stem: str, hypnogram: Hypnogram, caveats: Sequence[str]) -> Files:
    texts = standard_texts(hypnogram)
    epochs = (Event(s, EPOCH_S, text) for s, text in zip(hypnogram.onsets_s, texts, strict=True))
    rows = sorted([*epochs, *hypnogram.events], key=lambda row: row.onset_s)
    # A tab or a quote would break the table, and a spreadsheet would run a formula.
    names = [" ".join(row.name.replace('"', "'").split()).lstrip("=+-@ ") or "n/a" for row in rows]
    lines = (
        f"{r.onset_s:.9g}\t{r.duration_s:.9g}\t{n}\n" for r, n in zip(rows, names, strict=True)
    )
    about = " ".join(["Sleep stages and events, written by sleepjax.", *caveats])
    sidecar = {
        "onset": {"Description": "From the recording's first sample.", "Units": "s"},
        "duration": {"Description": "A stage lasts one epoch.", "Units": "s"},
        "trial_type": {"Description": about, "Levels": {n: n for n in sorted(set(names))}},
    }
    stem = re.sub(r"_(eeg|ieeg|meg)$", "", stem)
    return {
        f"{stem}_events.tsv": "onset\tduration\ttrial_type\n" + "".join(lines),
        f"{stem}_events.json": json.dumps(sidecar, indent=1) + "\n",
    }


def _add(parent: ElementTree.Element, tag: str, **children: object) -> ElementTree.Element:
    element = ElementTree.SubElement(parent, tag)
    for name, value in children.items():
        text = f"{value:.9g}" if isinstance(value, float) else str(value)
        ElementTree.SubElement(element, name).text = "".join(filter(str.isprintable, text))
    return element


def _xml_root(tag: str, caveats: Sequence[str]) -> ElementTree.Element:
    software = " ".join(["sleepjax", *caveats])
    return _add(ElementTree.Element(""), tag, SoftwareVersion=software, EpochLength=EPOCH_S)


def _xml(root: ElementTree.Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True) + b"\n"


def _nsrr(stem: str, hypnogram: Hypnogram, caveats: Sequence[str]) -> Files:
    root = _xml_root("PSGAnnotation", caveats)
    events = _add(root, "ScoredEvents")

    def add(kind: str, concept: str, span: Event, **more: str) -> None:
        times = {"Start": float(span.onset_s), "Duration": float(span.duration_s)}
        _add(events, "ScoredEvent", EventType=kind, EventConcept=concept, **times, **more)

    if hypnogram.start:
        whole = Event(0, hypnogram.duration_s, "Recording Start Time")
        add("", whole.name, whole, ClockTime=f"00.00.00 {hypnogram.start:%H.%M.%S}")
    for event in hypnogram.events:
        add("Respiratory|Respiratory" if event.breathing else "", event.name, event)
    for run in runs(hypnogram.onsets_s, stage_names(hypnogram.stages, hypnogram.classes)):
        concept = _CONCEPTS.get(run.name, f"{run.name} sleep")
        add("Stages|Stages", f"{concept}|{_CODES.get(run.name, run.name)}", run)
    return {f"{stem}-nsrr.xml": _xml(root)}


def _profusion(stem: str, hypnogram: Hypnogram, caveats: Sequence[str]) -> Files:
    if hypnogram.classes != STAGES:
        warn(f"{hypnogram.name}: Profusion's XML needs five classes, and is not written.")
        return {}
    if not _starts_with_recording(hypnogram, "Profusion's XML"):
        return {}
    root = _xml_root("CMPStudyConfig", caveats)
    events, stages = _add(root, "ScoredEvents"), _add(root, "SleepStages")
    for event in hypnogram.events:
        times = {"Start": float(event.onset_s), "Duration": float(event.duration_s)}
        _add(events, "ScoredEvent", Name=event.name, **times)
    for name in stage_names(hypnogram.stages):
        ElementTree.SubElement(stages, "SleepStage").text = str(_CODES[name])
    return {f"{stem}-profusion.xml": _xml(root)}


EXPORTS: dict[str, Callable[[str, Hypnogram, Sequence[str]], Files]] = {
    "eannot": _eannot,
    "bids": _bids,
    "nsrr": _nsrr,
    "profusion": _profusion,
}


def export_formats(asked: str | Sequence[str]) -> list[str]:
    words = asked.split(",") if isinstance(asked, str) else asked
    names = [_ALIASES.get(name, name) for word in words if (name := word.strip(" .").lower())]
    for name in names:
        check_choice("--export", name, EXPORTS)
    return list(dict.fromkeys(names))
