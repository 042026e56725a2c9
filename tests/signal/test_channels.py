import numpy as np
import pytest

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.recording import Channel, Recording
from sleepjax.signal.channels import find_channels
from sleepjax.signal.labels import roles_of


def holding(*labels):
    return Recording(
        "night.edf", tuple(Channel(label, 100, "uV", np.zeros(0).copy) for label in labels), ()
    )


@pytest.mark.parametrize(
    ("labels", "wanted", "picked"),
    [
        (["C4-M1 (Imp)", "C4", "C3-M2", "C4-M1"], "eeg", "C4-M1"),
        (["EEG Pz-Oz", "EEG Fpz-Cz"], "eeg", "EEG Fpz-Cz"),
        (["C3", "C4", "A1", "A2"], "eeg", "C4-A1"),
        (["EEG C4-Ref", "EEG M1-Ref"], "C4-A1", "EEG C4-Ref-EEG M1-Ref"),
        (["EEG1_Off", "EEG1", "ECG"], "EEG", "EEG1"),
        (["T3-T5", "EMG"], "eeg", "T3-T5"),
        (["C3A2", "C4A1"], "eeg,eeg", "C4A1,C3A2"),
        (
            ["EEG (C4-A1)", "Resp (sum)", "Resp (nasal)"],
            "c4-m1,airflow",
            "EEG (C4-A1),Resp (nasal)",
        ),
        (["Pulse", "Pleth", "BP"], "ppg,bp", "Pleth,BP"),
        (["ROC", "LOC", "A1", "A2"], "eog", "LOC-A2"),
        (["X7", "X8"], "X7-X8", "X7-X8"),
    ],
)
def test_whole_names_are_matched_by_rank(labels, wanted, picked):
    assert (
        ",".join(pick.label for pick in find_channels(holding(*labels), wanted.split(",")))
        == picked
    )


@pytest.mark.parametrize(
    "labels", [["ECG", "Flow"], ["EEG1", "EEG2"], ["C4-M1", "C4-M1"], ["C4-M1 (Imp)"]]
)
def test_a_miss_or_a_tie_lists_the_channels(labels):
    with pytest.raises(SleepjaxError, match="--channels") as caught:
        find_channels(holding(*labels), ["eeg"])
    assert ", ".join(labels) in str(caught.value)


def test_the_second_of_two_equal_labels_can_be_named():
    recording = holding("EEG", "EEG")
    assert find_channels(recording, ["EEG#2"])[0].channel is recording.channels[1]


@pytest.mark.parametrize(
    ("labels", "roles"),
    [
        (["EEG O1-M2", "EEG C4-M1 (uV)", "EOG1:A2"], {"eeg": "EEG C4-M1 (uV)", "eog": "EOG1:A2"}),
        (["POL C3-Ref", "POL C4-Ref", "POL ECG"], {"eeg": "POL C4-Ref", "ecg": "POL ECG"}),
        (["C4-M1 filtered", "C4-M1"], {"eeg": "C4-M1"}),
        (["C4-(A1+A2)", "C3-(A1+A2)", "A1"], {"eeg": "C4-(A1+A2)"}),
        (["EEG(sec)", "EEG", "EOG(R)", "EOG(L)"], {"eeg": "EEG", "eog": "EOG(L)"}),
        (["O2 Sat", "Temp T1", "Leg L", "HR ECG", "EMG Abd", "PSG_THOR"], {"chest": "PSG_THOR"}),
    ],
)
def test_a_label_is_read_in_its_parts(labels, roles):
    recording = holding(*labels)
    assert set(roles_of(recording).values()) - {None} == set(roles)
    assert {role: find_channels(recording, [role])[0].label for role in roles} == roles


def test_a_declared_type_counts_but_the_eeg_that_mne_assumes_comes_last():
    def roles(**kinds):
        channels = (Channel(name, 100, "V", np.zeros(0).copy, kind) for name, kind in kinds.items())
        return list(roles_of(Recording("raw", tuple(channels), ())).values())

    assert roles(Fp1="eog", CH2="eeg", SpO2="eeg", C3="emg") == ["eog", "eeg", None, None]
    assert roles(C4="eeg", CH2="eeg", ECG="eeg") == ["eeg", None, "ecg"]
