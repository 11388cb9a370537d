"""The simulator's physics, and its independence of the corrector."""

import ast
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from sucor_nipype.simulation import phantoms
from sucor_nipype.simulation.kspace import Protocol, Session
from sucor_nipype.simulation.magnet import dipole_ppm
from tests.support import ROOT

CLEAN = Protocol(snr=1e4)


@pytest.fixture(scope="module")
def session():
    return Session(phantoms.head(np.random.default_rng(0)), (40, 52, 24), (5.0, 5.0, 5.0))


@pytest.mark.parametrize("name", ["atlas", "cases", "diffusion", "kspace", "magnet", "phantoms"])
def test_it_imports_nothing_of_the_corrector(name):
    tree = ast.parse((ROOT / f"sucor_nipype/simulation/{name}.py").read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert not [node for node in imports if node.level > 1 or "sucor" in (node.module or "")]


def test_a_sphere_has_the_field_of_a_dipole():
    radius = np.linalg.norm(np.indices((64, 64, 64)) - 32, axis=0)
    field = dipole_ppm((radius <= 8).astype(np.float32))
    assert field[32, 32, 48] - field[32, 32, 32] == pytest.approx(2 / 3 / 8, rel=0.1)
    assert field[48, 32, 32] - field[32, 32, 32] == pytest.approx(-1 / 3 / 8, rel=0.1)


@pytest.mark.parametrize(("direction", "voxels"), [("j", 2), ("j-", -2)])
def test_40_hz_for_50_ms_moves_the_head_two_voxels_along_the_code(session, direction, voxels):
    class Offset(Session):
        def hertz(self, motion=None):
            return np.full_like(super().hertz(), 40)

    offset, random = (
        Offset(session.phantom, session.shape, session.zooms),
        np.random.default_rng(0),
    )
    still, moved = (
        ndimage.center_of_mass(offset.scan(CLEAN, direction, seconds, random) ** 2)
        for seconds in (0, 0.05)
    )
    assert np.subtract(moved, still) == pytest.approx([0, voxels, 0], abs=0.15)


def test_only_gradient_echoes_differ_in_the_signal_of_a_column(session):
    def gap(protocol):
        random = np.random.default_rng(0)
        first, second = (session.scan(protocol, c, 0.05, random).sum(axis=1) for c in ("j", "j-"))
        return np.abs(first - second).sum() / first.sum()

    assert gap(replace(CLEAN, spin_echo=False, echo_time=0.03)) > 2 * gap(CLEAN)
