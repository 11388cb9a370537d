"""A user's script for release 1.2.0. It uses what that release added to the public names."""

import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np

from sucor_nipype import apply, estimate
from sucor_nipype.interfaces import ApplySuCor


def run(line):
    name, *arguments = line.split()
    subprocess.run([Path(sys.executable).with_name(name), *arguments], check=True)


def blob(along_x=0.0, along_y=0.0):
    x, y, z = np.indices((28, 32, 24)) - np.reshape([14 + along_x, 16 + along_y, 12], (3, 1, 1, 1))
    detail = 4 + np.cos(y) + np.sin(0.8 * x) + np.cos(0.7 * z + 1)
    return np.float32(np.exp(-(((x**2 + y**2 + z**2) / 80) ** 2)) * detail)


def image(data):
    return nb.Nifti1Image(data, np.diag([4.0, 4, 4, 1]))


result = estimate([image(blob(0, 2)), image(blob(0, -2))], ["j", "j-"], 0.05)  # 40 Hz
assert result.misplaced.get_fdata().max() <= 100
assert result.sidecar["Measures"]["MisplacedPercent"] < 5

series = image(np.stack([blob(0, 2)] * 4 + [blob(0.5, 2)], axis=-1))
realigned = apply(series, result.fieldmap, "j", 0.05, realign=True)
assert abs(realigned.extra["motion"][4, 0] - 2) < 0.2

nb.save(series, "run.nii")
nb.save(result.fieldmap, "hz.nii")
line = "sucor-apply run.nii --fieldmap hz.nii --pe-dir j --readout-time 0.05"
run(f"{line} --realign -o first.nii")
run(f"{line} --motion first_desc-motion_timeseries.tsv -o second.nii")
node = ApplySuCor(in_file="run.nii", fieldmap="hz.nii", pe_dir="j", readout_time=0.05, realign=True)
outputs = node.run().outputs
assert Path(outputs.out_motion).read_text().startswith("trans_x\t")
for name in "first.nii", "second.nii", outputs.out_file:
    assert np.abs(nb.load(name).get_fdata() - realigned.get_fdata()).max() < 0.01

nb.save(image(blob()), "T1w.nii")
run("sucor-estimate run.nii --anatomy T1w.nii --pe-dir j --readout-time 0.05 -o single")
assert estimate([series], ["j"], 0.05, anatomy=image(blob())).sidecar["Method"] == "anatomy"
