import struct

import jax
import numpy as np
import pytest
from scipy import io, sparse

import jgir
from jgir._io import matrices
from jgir._io.matrices import load_model, read_matrices

PARTS = {
    "A": np.array([[0.5, 1], [0, 0.8]]),
    "B": np.array([[0], [1]]),
    "C": np.array([[1.0, 0]]),
    "Q": np.eye(2),
    "R": np.array([[0.1]]),
    "x0": np.array([1.0, 2]),
    "P0": np.eye(2),
}


def assert_same(found, expected):
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def mat(folder, variables, **options):
    io.savemat(folder / "m.mat", variables, **options)
    return folder / "m.mat"


def test_matlab_habits(tmp_path):
    habits = {"A": sparse.csc_array(PARTS["A"]), "D": [], "R": 0.1, "Ts": 0.5, "n": 2, "by": "me"}
    for variables in (PARTS | habits, {"plant": PARTS | habits, "options": {"tol": 1}}):
        for oned_as in ("row", "column"):
            path = mat(tmp_path, variables, oned_as=oned_as, do_compression=True)
            assert_same(load_model(path), jgir.Model(**PARTS))
            assert read_matrices(path)["Ts"] == 0.5


def test_time_is_last_in_mat_and_first_in_npz(tmp_path):
    A = np.arange(8.0).reshape(2, 2, 2)
    np.savez(tmp_path / "m.npz", **(PARTS | {"A": A}))
    assert_same(load_model(tmp_path / "m.npz").A, A)
    assert_same(load_model(mat(tmp_path, PARTS | {"A": np.dstack([A[0], A[1]])})).A, A)


def test_overrides_supply_replace_and_drop(tmp_path):
    path = mat(tmp_path, {name: PARTS[name] for name in "ABCQ"})
    with pytest.raises(jgir.InputError, match="has no R, P0"):
        load_model(path)
    with pytest.raises(jgir.InputError, match="was given p0"):
        load_model(path, p0=1)
    model = load_model(path, R=[[2]], P0=np.eye(2), Q=3 * np.eye(2), B=None)
    assert (model.R[0, 0], model.Q[0, 0], model.inputs) == (2, 3, 0)


def test_continuous_time(tmp_path):
    expected = jgir.discretize(period=0.1, **PARTS)
    assert_same(load_model(mat(tmp_path, PARTS), period=0.1), expected)
    assert_same(load_model(mat(tmp_path, PARTS | {"Ts": 0}), period=0.1), expected)
    with pytest.raises(jgir.InputError, match="give period"):
        load_model(mat(tmp_path, PARTS | {"Ts": 0}))
    with pytest.raises(jgir.InputError, match="already sampled"):
        load_model(mat(tmp_path, PARTS | {"Ts": 1}), period=0.1)


def test_a_name_in_the_wrong_case_is_reported(tmp_path):
    with pytest.warns(jgir.ModelWarning, match="d is ignored"):
        load_model(mat(tmp_path, PARTS | {"d": 1}))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"gain": 1}, "has none of .* it has gain"),
        ({"A": 1j}, "A must hold real numbers"),
        ({"A": "text"}, "A must hold real numbers"),
        ({"A": 1, "Ts": [1, 2]}, "Ts must be one number"),
        ({"one": PARTS, "two": PARTS}, "one, two must hold one model"),
        ({"one": PARTS, "R": 1}, "R is both"),
        ({"A": sparse.csc_array((10**5, 10**5))}, "past the limit"),
        ({"one": {"A": sparse.csc_array((10**5, 10**5))}}, "past the limit"),
    ],
)
def test_bad_contents_are_explained(tmp_path, variables, message):
    with pytest.raises(jgir.InputError, match=message):
        read_matrices(mat(tmp_path, variables))


def test_an_ss_object_is_refused_with_the_cure(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    # MATLAB stores an object as class 17: its name, "MCOS", its class, and a matrix of handles.
    handles = mat(tmp_path, {"h": np.zeros((6, 1), np.uint32)}).read_bytes()[128:]
    names = b"".join(element(1, name) for name in (b"sys", b"MCOS", b"ss"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + handles)
    path = mat(tmp_path, {"Q": 1})
    path.write_bytes(path.read_bytes() + opaque)
    with pytest.raises(jgir.InputError, match=r"ssdata\(sys\)"):
        read_matrices(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "v7.3 .* '-v7'"),
        ("m.mat", b"# Created by Octave\n" * 20, "'-v7'"),
        ("m.mat", b"", "cannot be read"),
        ("m.npz", b"not a zip", "numpy.savez"),
        ("m.npy", b"", "must be a .mat or .npz"),
        ("m.npz", None, "no such file"),
    ],
)
def test_bad_files_are_explained(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(jgir.InputError, match=message):
        read_matrices(tmp_path / name)


def test_pickles_are_refused(tmp_path):
    np.savez(tmp_path / "m.npz", A=np.array([{}]))
    with pytest.raises(jgir.InputError, match="allow_pickle=False"):
        read_matrices(tmp_path / "m.npz")


@pytest.mark.parametrize(
    ("save", "message"), [(np.savez, "it is over"), (np.savez_compressed, "A unpacks to over")]
)
def test_size_limit(tmp_path, monkeypatch, save, message):
    monkeypatch.setattr(matrices, "_MOST_BYTES", 2**20)
    save(tmp_path / "m.npz", A=np.zeros((400, 400)))
    with pytest.raises(jgir.InputError, match=message):
        read_matrices(tmp_path / "m.npz")
