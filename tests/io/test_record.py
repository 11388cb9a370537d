"""Sidecars of every format version stay readable."""

import json

import pytest

from sucor_nipype import SucorError
from sucor_nipype.io.record import FORMAT_VERSION, Record, read_record, to_json
from tests.support import ROOT, read_json

SAMPLE = ROOT / "tests/data/format-1_fieldmap.json"


def holds(whole, part):
    """Whether every value of ``part`` is in ``whole``, which may have more keys."""
    if isinstance(part, dict):
        return all(holds(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return whole == part


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_is_read_whole(version):
    sample = SAMPLE.with_name(f"format-{version}_fieldmap.json")
    stored, read_back = read_json(sample), to_json(read_record(sample, Record))
    assert stored["SucorFormatVersion"] == version
    provenance = {
        "B0FieldIdentifier",
        "Sources",
        "AnatomicalReference",
        "AssociatedCoefficients",
        "IntendedFor",
        "SkullStripped",
        "SpatialReference",
        "SucorSettings",
    }
    assert stored["Targets"]
    # Format 2's ForcedMatch only repeats one of its Flags.
    assert not stored.pop("ForcedMatch", False)
    for key in stored.keys() - provenance:
        assert holds(read_back[key], stored[key]), key


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"SucorFormatVersion": FORMAT_VERSION + 1}, "newer SuCor"),
        ({"Measures": 3}, "not a sidecar"),
    ],
)
def test_other_files_are_refused(tmp_path, change, cause):
    (path := tmp_path / "x.json").write_text(json.dumps(read_json(SAMPLE) | change))
    with pytest.raises(SucorError, match=cause):
        read_record(path, Record)
