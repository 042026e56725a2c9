"""NSRR and Profusion XML."""

import dataclasses
import re
from pathlib import Path
from xml.etree.ElementTree import Element

from sleepjax.core.errors import SleepjaxError, reading_as
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.labels import EPOCH_S, Breathing
from sleepjax.io.spans import to_hypnogram
from sleepjax.io.tables.cells import read_text
from sleepjax.io.vocabulary import stage_of

MAX_TAGS = 1_000_000


def _decoded(path: Path) -> str:
    """The parser itself knows no multi-byte code page, and stops at a stray byte in a name."""
    with path.open("rb") as file:
        head = file.read(256)
    declared = re.match(rb"<\?xml[^>]{0,80}encoding=.([\w-]+)", head)
    if not declared or declared[1].lower().startswith(b"utf"):
        return read_text(path).lstrip()
    with reading_as(path, "XML"):
        return path.read_bytes().decode(declared[1].decode(), "replace")


def read_xml(path: Path) -> Hypnogram:
    from defusedxml import DefusedXmlException, ElementTree

    content = _decoded(path)
    if content.count("<") > MAX_TAGS:
        raise SleepjaxError(f"{path} is past the limit of {MAX_TAGS:,} XML tags. Split the file.")
    with reading_as(path, "NSRR or Profusion XML"):
        try:
            root = ElementTree.fromstring(content)
        except DefusedXmlException as error:
            raise SleepjaxError(
                f"{path} declares XML entities, which sleepjax refuses. Export it as plain XML."
            ) from error
        if root.tag not in ("PSGAnnotation", "CMPStudyConfig"):
            raise ValueError(f"its root is <{root.tag}>")
        spans = [_event(event) for event in root.iterfind("ScoredEvents/ScoredEvent")]
        length_s = float(root.findtext("EpochLength") or EPOCH_S)
        for i, element in enumerate(root.iterfind("SleepStages/SleepStage")):
            stage = f"Stage {int(element.text)}"
            spans.append(Event(i * length_s, length_s, "?" if stage_of(stage) is None else stage))
    spans = [span for span in spans if span.name != "Recording Start Time"]
    hypnogram = to_hypnogram(str(path), spans)
    # Desaturations are marked by whoever scores breathing.
    scored = any("desaturation" in span.name.lower() for span in spans)
    return dataclasses.replace(hypnogram, breathing_scored=scored)


def _event(element: Element) -> Event:
    text = element.findtext("EventConcept") or element.findtext("Name") or ""
    name = " ".join(text.partition("|")[0].split())
    onset_s = float(element.findtext("Start") or "")
    duration_s = float(element.findtext("Duration") or 0)
    # The NSRR cohorts use "Unsure" for a hypopnea with more than half the flow lost.
    breathing = Breathing.HYPOPNEA if name == "Unsure" else None
    return Event(onset_s, duration_s, name, breathing)
