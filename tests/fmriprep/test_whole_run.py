"""The real fMRIPrep, to its end, by both routes. `make test-fmriprep` installs what it calls."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from sucor_nipype import estimate
from tests.fmriprep import stand_ins
from tests.support import (
    BIN,
    ROOT,
    as_fsl,
    flag_codes,
    ncc,
    need,
    read_json,
    real_pair,
    run_command,
    save_scan,
    values,
    with_the_pairs_shim,
    write_script,
)

pytestmark = pytest.mark.fmriprep
RUN = "sub-siemens/func/sub-siemens_task-faces"
FLAGS = (
    "participant --participant-label siemens --fs-no-reconall --skip-bids-validation --notrack "
    "--ignore slicetiming --output-spaces func T1w --nprocs 2 --omp-nthreads 1 --random-seed 1 "
    "--stop-on-first-crash"
)
# fMRIPrep's parser asks the web for its newest version, whatever its flags.
OFFLINE = """
import sys, fmriprep.cli.version as version
version.check_latest, version.is_flagged = lambda: None, lambda: (False, None)
if __name__ == "__main__":
    from {module} import main
    sys.exit(main())
"""


@pytest.fixture(scope="module")
def site(data, tmp_path_factory):
    """The programs, templates and anatomy, and SuCor's own result."""
    precomputed, folder = need("tests.fmriprep.precomputed"), tmp_path_factory.mktemp("fmriprep")
    assert shutil.which("antsRegistration"), "Run this by `make test-fmriprep`"
    for name in stand_ins.PROGRAMS:
        write_script(folder / "bin" / name, f'{sys.executable} {stand_ins.__file__} {name} "$@"')
    environment = os.environ | {
        "PATH": os.pathsep.join([str(BIN), str(folder / "bin"), os.environ["PATH"]]),
        "TEMPLATEFLOW_HOME": str(folder / "templateflow"),
        "TEMPLATEFLOW_AUTOUPDATE": "0",
        "NO_ET": "1",
        "FSLOUTPUTTYPE": "NIFTI_GZ",
    }
    precomputed.write_templates(folder / "templateflow", environment)
    precomputed.write_anatomy(data / "bids/sub-siemens", folder / "earlier", environment)

    bids, ours, bold = data / "bids", folder / "sucor", data / f"bids/{RUN}_bold.nii.gz"
    app = run_command("sucor", bids, ours, "participant", "--participant-label", "siemens")
    assert "Chigurupati" in app.stdout, app.stderr
    field = read_json(ours / f"{RUN}_desc-preproc_bold.json")["Sources"][1].removeprefix("bids::")
    # fMRIPrep applies the field as it stands, so it is compared with that, and not with a fitted
    # shim.
    with chdir(folder):
        run_command(
            "sucor-apply",
            with_the_pairs_shim(bold),
            "--fieldmap",
            ours / field,
            "-o",
            "applied.nii",
        )
    return SimpleNamespace(folder=folder, environment=environment, bids=bids, bold=bold)


def run_fmriprep(site, module, derivatives):
    Path("start.py").write_text(OFFLINE.format(module=module))
    command = [sys.executable, "start.py", site.bids, "out", *FLAGS.split()]
    result = subprocess.run(
        [*command, "--derivatives", f"earlier={derivatives}"],
        env=site.environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=3600,
    )
    Path("log.txt").write_text(result.stdout)
    assert result.returncode == 0, result.stdout[-6000:]

    theirs, ours, raw = (
        values(path).mean(axis=-1)
        for path in (f"out/{RUN}_desc-preproc_bold.nii.gz", site.folder / "applied.nii", site.bold)
    )
    brain = ours > ours.mean()
    found, uncorrected = (ncc(image[brain], ours[brain]) for image in (theirs, raw))
    print(f"{module}: correlation {found:.4f}, and {uncorrected:.4f} uncorrected")
    assert found >= 0.99 > uncorrected
    return result.stdout, Path("out/sub-siemens.html").read_text()


def test_stock_fmriprep_takes_sucors_derivatives_beside_others(site):
    (recipe,) = re.findall(r"^mkdir merged.*\n.*", (ROOT / "docs/fmriprep.md").read_text(), re.M)
    os.symlink(site.folder, "derivatives")
    subprocess.run(["bash", "-ec", recipe], check=True)
    _, report = run_fmriprep(site, "fmriprep.cli.run", Path("merged").absolute())
    assert "precomputed" in report


def test_sucor_fmriprep_is_heard_in_the_log_the_report_and_the_citations(site):
    log, report = run_fmriprep(site, "sucor_nipype.cli.fmriprep", site.folder / "earlier")
    warning = f"{site.bold.name} was acquired with other shim settings"
    assert warning in log
    assert warning in report
    (record,) = Path("out/sub-siemens/fmap").glob("*_desc-sucor_fieldmap.json")
    assert flag_codes(read_json(record)) == {"shim_differs"}
    assert "2603.16758" in Path("out/logs/CITATION.bib").read_text()
    assert "Self-Regularized Optimal" in " ".join(report.split('id="boilerplate"')[1].split())


def test_sdcflows_with_real_afni_moves_the_field_only_by_a_constant(data):
    """It aligns the two polarities before it calls topup, and so hides a constant field."""
    images, codes, times = real_pair(data, "siemens")
    for number, scan in enumerate(zip(images, codes, times, strict=True)):
        save_scan(f"{number}.nii.gz", *scan)
    result = as_fsl(sys.executable, "-c", need("tests.cli.test_as_fsl").SDCFLOWS)
    assert result.returncode == 0, result.stdout + result.stderr
    ours = estimate(images, codes, times)
    theirs = values("hz.nii.gz")[..., : images[0].shape[2]]  # it pads to an even count of slices
    gap = (theirs - values(ours.fieldmap))[values(ours.mask) > 0]
    print(f"gap {np.median(np.abs(gap)):.2f} Hz, of which constant {np.median(gap):.2f}")
    assert np.median(np.abs(gap - np.median(gap))) < 0.6
