"""The interfaces that find the scans of each field, and their b=0 volumes."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import Directory, File, InputMultiObject, TraitedSpec, traits

from ..bids.planner import usable_plan
from ..bids.selection import Selection, checked_filters
from ..core.space.types import Encoding
from ..errors import SucorError
from ..fieldmaps.sources import choose_sources
from ..io.atomic import write_json
from ..io.gradients import write_table
from ..io.nifti import header_like, open_image, stem, write_volumes
from ..io.origin import Origin
from ..io.record import to_json
from ..io.scans import load_scan
from ..io.sidecars import read_metadata
from ..options import CHOOSING, READING, options_from
from .base import SucorInterface, given, log_warnings, spec_with


class FindFieldmapsInputSpec(spec_with(READING)):  # type: ignore[misc]
    bids_dir = Directory(exists=True, mandatory=True, desc="the root of a raw BIDS dataset")
    subject = traits.Str(mandatory=True, desc="a label, with or without sub-")
    sessions = InputMultiObject(traits.Str, desc="labels; by default, all")
    bids_filters = traits.Dict(desc="the content of a --bids-filter-file")
    pe_dirs = traits.Dict(desc="parts of names, and the direction of the scans that have them")
    undistorted = InputMultiObject(traits.Str, desc="parts of the names of undistorted images")
    from_anatomy = traits.Bool(
        False, usedefault=True, desc="also plan fieldmap-less estimates, where no field map serves"
    )


class FindFieldmapsOutputSpec(TraitedSpec):  # type: ignore[misc]
    labels = traits.List(traits.Str, desc="for each estimate, its fmapid")
    sources = traits.List(
        traits.List(File), desc="for each estimate, the scans to estimate it from"
    )
    metadata = traits.List(
        traits.List(traits.Dict), desc="for each estimate, its sources' sidecars"
    )
    targets = traits.List(traits.List(File), desc="for each estimate, the scans that it corrects")
    t1w = traits.List(traits.Either(File, None), desc="for each estimate, a T1w or None")
    anatomy = traits.List(
        traits.Either(File, None), desc="for each estimate, SuCor's anatomy, or None for a pair"
    )
    readout_times = traits.List(
        traits.List(traits.Float), desc="for each estimate, its sources'; 0 if undistorted"
    )


class FindFieldmaps(SucorInterface):
    """Plan a subject as the BIDS-App does. What cannot be used is logged.

    Examples
    --------
    >>> FindFieldmaps(bids_dir="bids", subject="01").run().outputs.sources
    """

    input_spec = FindFieldmapsInputSpec
    output_spec = FindFieldmapsOutputSpec
    _always_run = True  # no hash could hold a whole folder, and this takes milliseconds

    def work(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        selection = Selection(
            given(inputs.sessions) or (),
            checked_filters(given(inputs.bids_filters) or {}, "bids_filters"),
            given(inputs.pe_dirs) or {},
            given(inputs.undistorted) or (),
            inputs.from_anatomy,
        )
        options = options_from(inputs, READING)
        plan = usable_plan(Path(inputs.bids_dir), inputs.subject, options, selection)
        if not (estimates := plan.estimates):
            cause = "has no scans of opposite polarity that belong together"
            remedy = (
                "Add a reverse scan as fmap/*_epi, or give opposed runs one B0FieldIdentifier; "
                "failing that, from_anatomy takes the field from a T1w or T2w"
            )
            raise [*plan.problems, SucorError(f"sub-{plan.subject}", cause, remedy)][0]
        log_warnings([*plan.problems, *plan.notes, *(w for e in estimates for w in e.warnings)])
        return {
            "labels": [estimate.label for estimate in estimates],
            "sources": [[file.path for file in estimate.sources] for estimate in estimates],
            "metadata": [[dict(file.metadata) for file in e.sources] for e in estimates],
            "targets": [[file.path for file in plan.targets_of(e)] for e in estimates],
            "t1w": [estimate.t1w and estimate.t1w.path for estimate in estimates],
            "anatomy": [estimate.anatomy and estimate.anatomy.path for estimate in estimates],
            "readout_times": [estimate.readout_times for estimate in estimates],
        }


class ExtractB0InputSpec(spec_with(CHOOSING)):  # type: ignore[misc]
    in_file = File(exists=True, mandatory=True, desc="a 3D or 4D EPI scan")
    bval_file = File(exists=True, desc="its b-values; by default they are read from beside it")
    metadata = traits.Dict(desc="the scan's sidecar; by default it is read from beside the scan")


class ExtractB0OutputSpec(TraitedSpec):  # type: ignore[misc]
    out_file = File(desc="the chosen volumes")
    indices = traits.List(traits.Int, desc="their places in the scan, counted from 0")
    metadata = traits.Dict(desc="the scan's sidecar")
    out_origin = File(desc="JSON that says where the volumes came from, for SuCor's origins")


class ExtractB0(SucorInterface):
    """Take from a scan the unweighted volumes that an estimate would use.

    Examples
    --------
    >>> ExtractB0(in_file="AP.nii.gz").run().outputs.indices
    """

    input_spec = ExtractB0InputSpec
    output_spec = ExtractB0OutputSpec

    def work(self, folder: Path) -> dict[str, Any]:
        path, options = Path(self.inputs.in_file), options_from(self.inputs, CHOOSING)
        series, metadata = open_image(path), given(self.inputs.metadata) or read_metadata(path)
        scan = load_scan(
            series,
            options,
            metadata=metadata,
            encoding=(Encoding(1, 1, 0.0), ""),  # it plays no part in the choice
            tables={"bval": Path(name) if (name := given(self.inputs.bval_file)) else None},
        )
        sources = choose_sources(scan, options)
        log_warnings(filter(None, [*sources.warnings, sources.doubt]))

        indices, name = list(sources.volumes), folder / f"{stem(path)}_b0.nii.gz"
        header = header_like(series.image, (*series.shape, len(indices)))
        write_json(name.with_name(f"{stem(name)}.json"), metadata)
        if scan.bvals is not None:
            write_table(name.with_name(f"{stem(name)}.bval"), np.zeros(len(indices)))
        write_volumes(name, header, (volume.data for volume in sources.volumes.values()))
        warnings = scan.content.warnings(scan.name) + sources.warnings
        origin = Origin(
            str(path), indices, sources.weighted + sources.spoilt, warnings, sources.doubt
        )
        return {
            "out_file": name,
            "indices": indices,
            "metadata": metadata,
            "out_origin": write_json(folder / "origin.json", to_json(origin)),
        }
