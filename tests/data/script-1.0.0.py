"""A user's script for release 1.0.0. It uses only what that release made public."""

import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np

from sucor_nipype import Estimate, SucorError, apply, estimate, restore
from sucor_nipype.interfaces import ApplySuCor, SuCor, SuCorTopup
from sucor_nipype.workflows import init_sucor_wf


def run(line):
    name, *arguments = line.split()
    subprocess.run([Path(sys.executable).with_name(name), *arguments], check=True)


x, y, z = np.indices((24, 32, 20)) - np.reshape([12, 16, 10], (3, 1, 1, 1))
codes, pair = ["j", "j-"], []
for name, shift in ("pos", 2), ("neg", -2):  # 40 Hz for 50 ms
    blob = np.exp(-(((x**2 + (y - shift) ** 2 + z**2) / 50) ** 2)) * (3 + np.cos(y - shift))
    pair.append(nb.Nifti1Image(blob.astype(np.float32), np.diag([-4.0, 4, 4, 1])))
    nb.save(pair[-1], f"{name}.nii")
nb.save(nb.concat_images(pair), "both.nii")
Path("acq.txt").write_text("0 1 0 0.05\n0 -1 0 0.05\n")

result = estimate(pair, codes, 0.05, method="refined", noise="field", nthreads=2)
assert isinstance(result, Estimate)
assert result.rotations.shape == result.translations.shape == (2, 3)
assert result.sidecar["Measures"]["PairNccAfter"] > 0.99
apply(pair[0], result.fieldmap, "j", 0.05, reference=result.corrected, jacobian=False)
restore(pair, result.fieldmap, codes, 0.05)
try:
    estimate(pair, ["j", "j"], 0.05)
    sys.exit("one polarity was taken")
except SucorError:
    pass

encoding = "--pe-dir j j- --readout-time 0.05"
run(f"sucor-estimate pos.nii neg.nii -o field {encoding} --method ot --itk-warps --nthreads 1")
run(f"sucor-apply pos.nii --opposite neg.nii --fieldmap field/fieldmap.nii.gz -o a.nii {encoding}")
run("sucor-topup --imain=both --datain=acq.txt --config=b02b0.cnf --out=topup --fout=hz")
run("sucor-apply pos.nii --topup topup --pe-dir j --readout-time 0.05 --inindex 1 -o b.nii")

node = SuCor(in_files=["pos.nii", "neg.nii"], pe_dirs=codes, readout_times=0.05).run().outputs
metadata = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.05}
ApplySuCor(in_file="pos.nii", fieldmap=node.out_fieldmap, metadata=metadata).run()
topup = SuCorTopup(in_file="both.nii", encoding_file="acq.txt").run().outputs
assert init_sucor_wf(omp_nthreads=2, name="mine").get_node("outputnode")

for path in "field/fieldmap.nii.gz", "hz.nii.gz", node.out_fieldmap, topup.out_field:
    assert abs(nb.load(path).get_fdata()[12, 16, 10] - 40) < 2, path
