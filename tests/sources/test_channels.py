from itertools import permutations

import pytest

from bpbench.errors import RecordError, UsageError
from bpbench.sources.channels import choose_channels, parse_signals, require_channels, role_of
from bpbench.sources.recording import ROLES, ReadOptions


def test_the_choice_does_not_depend_on_the_order_of_signals():
    for names in permutations(["III", "II", "PLETH R", "PAP", "ART", "FEM"]):
        chosen = {role: names[index] for role, index in choose_channels(names).items()}
        assert chosen == {"ecg": "II", "ppg": "PLETH R", "abp": "ART"}


def test_of_two_signals_with_one_name_the_first_is_chosen():
    assert choose_channels(["V", "II", "II"]) == {"ecg": 1}


@pytest.mark.parametrize(
    ("role", "names"),
    [
        ("ecg", ["SNUADC/ECG_II", "Lead II [mV]", "ecg_mv", "EKG", " avr ", "ECG_V", "II/mV"]),
        ("ecg", ["ECG #0", "V+", "III+", "II #1", "ECG0", "MCL1+", "ECG 7"]),
        ("ppg", ["PLETH #0", "Pleth", "PLETHr", "ppg (a.u.)"]),
        ("abp", ["abp_mmHg", "ABP in kPa", "Intellivue/ART", "ABP/mmHg"]),
        (None, ["PAP", "CVP", "ICP", "ABPSys", "ABP Mean", "NBP", "RESP", "???", "", "ART_SBP"]),
    ],
)
def test_names_are_matched_whole(role, names):
    assert [role_of(name) for name in names] == [role] * len(names)


def test_a_usual_name_outranks_a_numbered_one():
    assert choose_channels(["II #0", "V+", "aVR"]) == {"ecg": 2}


def test_a_named_signal_outranks_the_usual_ones():
    options = ReadOptions(parse_signals("ECG=Lead 2, chest,abp=p1"))
    chosen = choose_channels(["II", "Lead 2, chest", "ABP", "P1", "PPG"], options)
    assert chosen == {"ecg": 1, "ppg": 4, "abp": 3}


def test_a_recipe_can_insist_on_a_lead():
    with pytest.raises(RecordError, match="no ECG in lead II among its signals: V, PPG, ABP"):
        require_channels(["V", "PPG", "ABP"], ReadOptions(ecg_leads=("II",)), ROLES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("abp=PAP", "not a systemic arterial pressure"),
        ("ekg=II", "Did you mean 'ecg'"),
        ("II", "not ROLE=NAME"),
        ("ecg=a,ecg=b", "twice"),
        ("ecg=a,ppg=A", "two roles"),
    ],
)
def test_a_bad_signals_flag_is_refused(text, cause):
    with pytest.raises(UsageError, match=cause):
        parse_signals(text)
