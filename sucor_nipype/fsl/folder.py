"""A folder that passes for FSLDIR: SuCor's programs, and links to the rest of FSL."""

from __future__ import annotations

import json
import os
import shlex
import shutil
import sys
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import SucorError
from ..io.atomic import write_json, write_text

MANIFEST = ".sucor-as-fsl.json"
# Names a file in which the programs leave their messages for `sucor-as-fsl` to show.
MESSAGES_VARIABLE = "SUCOR_AS_FSL_MESSAGES"
# Clients that give no --nthr count topup as one thread.
PROGRAMS = {"topup": ["--nthr=1"], "applytopup": ["--nthreads=1"], "eddy": ["--nthr=1"]}
# MRtrix looks for any eddy_cuda*, Nipype for eddy_openmp or eddy_cuda, and QSIPrep for eddy_cpu.
EDDY_NAMES = ("eddy", "eddy_cpu", "eddy_openmp", "eddy_cuda", "eddy_cuda10.2", "eddy_cuda11.0")
PROGRAM_FOLDERS = (".", "bin", "share/fsl/bin")
CONFIGURATION = "# SuCor has nothing to tune. This file is for programs that test for it.\n"
CONFIGURATIONS = [f"etc/flirtsch/b02b0{end}.cnf" for end in ("", "_1", "_2", "_4")]
WITHOUT_FSL = {
    # Clients choose their command lines by this number. SuCor takes those of FSL 6.
    "etc/fslversion": "6.0.7:sucor\n",
    "etc/fslconf/fsl.sh": 'export FSLOUTPUTTYPE="${FSLOUTPUTTYPE:-NIFTI_GZ}"\n',
}


def installed_fsl(environment: Mapping[str, str]) -> Path | None:
    """The real FSL, by FSLDIR or else by PATH, seen through any folder of ours."""
    if named := environment.get("FSLDIR"):
        candidates = [Path(named)]
    else:
        flirt = shutil.which("flirt", path=environment.get("PATH"))
        parents = Path(flirt).resolve().parents if flirt else ()
        candidates = [folder for folder in parents if (folder / "etc/flirtsch").is_dir()]
    if not candidates or not candidates[0].is_dir():
        return None
    if (manifest := candidates[0] / MANIFEST).is_file():
        behind = json.loads(manifest.read_bytes())["fsl"]
        return Path(behind) if behind else None
    return candidates[0].resolve()


def launcher(name: str, program: str) -> str:
    """It holds its ``name``, since HCP's pipeline refuses two versions of eddy that are equal."""
    code = f"import sys; from sucor_nipype.cli.{program} import main; sys.exit(main())"
    command = shlex.join([sys.executable, "-P", "-c", code, *PROGRAMS[program]])
    return f'#!/bin/sh\n# {name!a}\nexec {command} "$@"\n'


def eddy_names(fsl: Path | None, environment: Mapping[str, str]) -> set[str]:
    """With every version of eddy_cuda that a client could otherwise find."""
    folders = [
        *map(Path, os.get_exec_path(environment)),
        *(fsl / f for f in PROGRAM_FOLDERS if fsl),
    ]
    return {*EDDY_NAMES, *(path.name for folder in folders for path in folder.glob("eddy_cuda*"))}


def own_files(fsl: Path | None, eddy: Collection[str]) -> dict[Path, str]:
    programs = {"topup": "topup", "applytopup": "applytopup"} | dict.fromkeys(sorted(eddy), "eddy")
    files = {
        Path(f, name): launcher(name, programs[name]) for f in PROGRAM_FOLDERS for name in programs
    }
    texts = dict.fromkeys(CONFIGURATIONS, CONFIGURATION) | ({} if fsl else WITHOUT_FSL)
    return files | {
        Path(name): text for name, text in texts.items() if not (fsl and (fsl / name).exists())
    }


def linked_files(fsl: Path, own: Sequence[Path]) -> Iterator[Path]:
    """FSL's files and folders, as far up its tree as our own files allow."""
    opened = {folder for path in own for folder in path.parents}
    for folder in opened:
        if (fsl / folder).is_dir():
            entries = (folder / name for name in os.listdir(fsl / folder))
            yield from (entry for entry in entries if entry not in opened and entry not in own)


def write_folder(folder: Path, fsl: Path | None, eddy: Collection[str] = ()) -> None:
    """Fill a folder that is new, empty or an earlier one of ours. What users added to it stays."""
    manifest = folder / MANIFEST
    if fsl and folder.resolve().is_relative_to(fsl):
        raise SucorError(folder, "is part of FSL, which is never changed", "Choose another folder")
    if folder.exists() and not manifest.is_file() and (folder.is_file() or any(folder.iterdir())):
        raise SucorError(folder, "was not made by sucor-as-fsl", "Choose a new or empty folder")
    for name in json.loads(manifest.read_bytes())["made"] if manifest.is_file() else ():
        if (folder / name).parent.resolve().is_relative_to(folder.resolve()):
            (folder / name).unlink(missing_ok=True)
            with suppress(OSError):
                os.removedirs((folder / name).parent)  # the manifest stops this at the top

    files = own_files(fsl, eddy)
    links = {
        name: fsl / name
        for name in (linked_files(fsl, list(files)) if fsl else ())
        if fsl and not os.path.lexists(folder / name)
    }
    write_json(manifest, {"fsl": fsl and str(fsl), "made": [*map(str, [*files, *links])]})
    for name, text in files.items():
        write_text(folder / name, text).chmod(0o755 if name.name in (*PROGRAMS, *eddy) else 0o644)
    for name, target in links.items():
        (folder / name).symlink_to(target)


def environment_for(folder: Path, environment: Mapping[str, str]) -> dict[str, str]:
    """Only our programs go to the front of PATH, since FSL's bin may hold a Python."""
    path = os.pathsep.join([str(folder), environment.get("PATH", os.defpath), str(folder / "bin")])
    output_type = environment.get("FSLOUTPUTTYPE") or "NIFTI_GZ"
    return {**environment, "PATH": path, "FSLDIR": str(folder), "FSLOUTPUTTYPE": output_type}


def pass_on(kind: str, *messages: object) -> None:
    """Leave messages for `sucor-as-fsl`, if it is running, since clients hide our output."""
    if name := os.environ.get(MESSAGES_VARIABLE):
        with suppress(OSError), open(name, "a", encoding="ascii") as file:
            file.write("".join(json.dumps([kind, str(message)]) + "\n" for message in messages))


def passed_on(path: Path) -> dict[str, list[str]]:
    """The messages that were left, by their kind."""
    found = defaultdict(list)
    for line in path.read_bytes().splitlines():
        with suppress(ValueError):  # a killed program may have left half a line
            kind, message = json.loads(line)
            found[kind].append(message)
    return found
