"""A user's script for release 1.1.0. It uses what that release added to the public names."""

import json
import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np

from sucor_nipype import estimate
from sucor_nipype.interfaces import ExtractB0, FindFieldmaps, SuCor
from sucor_nipype.workflows import init_subject_wf


def run(line):
    name, *arguments = line.split()
    subprocess.run([Path(sys.executable).with_name(name), *arguments], check=True)


x, y, z = np.indices((24, 32, 20)) - np.reshape([12, 16, 10], (3, 1, 1, 1))
images, folder = {}, Path("bids/sub-1/fmap")
folder.mkdir(parents=True)
for name, shift in ("pos", 2), ("neg", -2), ("flat", 0):  # 40 Hz for 50 ms
    blob = np.exp(-(((x**2 + (y - shift) ** 2 + z**2) / 50) ** 2)) * (3 + np.cos(y - shift))
    images[name] = nb.Nifti1Image(blob.astype(np.float32), np.diag([-4.0, 4, 4, 1]))
    nb.save(images[name], f"{name}.nii")
for name, code in ("pos", "j"), ("neg", "j-"):
    nb.save(images[name], folder / f"sub-1_dir-{name}_epi.nii")
    sidecar = {"PhaseEncodingDirection": code, "TotalReadoutTime": 0.05}
    (folder / f"sub-1_dir-{name}_epi.json").write_text(json.dumps(sidecar))
nb.save(nb.concat_images([images["pos"], images["neg"]]), "both.nii")
Path("acq.txt").write_text("0 1 0 0.05\n0 -1 0 0.05\n")

result = estimate([images["pos"], images["flat"]], ["j", "j"], [0.05, 0])
assert result.sidecar["Measures"]["DetailNccAfter"] > 0.9
assert {"SignalConserved", "SignalLosses", "ForcedMatch"} <= result.sidecar.keys()

run("sucor-as-fsl topup --imain=both --datain=acq.txt --out=topup --fout=hz --nthr=1 -v")
run("sucor-applytopup -i pos,neg -a acq.txt -x 1,2 -t topup -o merged -m lsr -d float")
run("sucor-as-fsl --write fsl")
assert np.abs(nb.load("merged.nii.gz").get_fdata() - images["flat"].get_fdata()).max() < 0.3

found = FindFieldmaps(bids_dir="bids", subject="1").run().outputs
b0s = [ExtractB0(in_file=scan).run().outputs.out_file for scan in found.sources[0]]
node = SuCor(in_files=b0s, metadata=found.metadata[0]).run().outputs
assert init_subject_wf("bids", "out", "1", undistorted=["flat"]).list_node_names()

for field in result.fieldmap, nb.load("hz.nii.gz"), nb.load(node.out_fieldmap):
    assert abs(field.get_fdata()[12, 16, 10] - 40) < 3
