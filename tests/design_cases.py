"""The definition of distinguishability in dense NumPy, and the plants that the tests share."""

import numpy as np
import scipy.linalg

import jgir


def at(matrix, k):
    matrix = np.asarray(matrix)
    return matrix[k] if matrix.ndim == 3 else matrix


def effect(model, rows, state=None, sensor=None):
    """From the stacked values of a signal that enters this way to the stacked outputs."""
    m = np.shape(state if sensor is None else sensor)[-1]
    x, blocks = np.zeros((model.states, rows * m)), []
    for k in range(rows):
        now = np.eye(rows * m)[k * m : (k + 1) * m]
        blocks.append(at(model.C, k) @ x + (0 if sensor is None else at(sensor, k) @ now))
        x = at(model.A, k) @ x + (0 if state is None else at(state, k) @ now)
    return np.vstack(blocks)


def first_state(model, rows):
    x, blocks = np.eye(model.states), []
    for k in range(rows):
        blocks.append(at(model.C, k) @ x)
        x = at(model.A, k) @ x
    return np.vstack(blocks)


def noise_covariance(model, rows):
    """Of the stacked outputs, for a known first state."""
    n, p = model.states, model.outputs
    N = np.zeros((n, p)) if model.N is None else model.N
    joint = (
        np.block([[at(model.Q, k), at(N, k)], [at(N, k).T, at(model.R, k)]]) for k in range(rows)
    )
    mix = effect(model, rows, np.eye(n, n + p), np.eye(p, n + p, n))
    return mix @ scipy.linalg.block_diag(*joint) @ mix.T


def whitener(covariance, free):
    """From the stacked outputs to white values that nothing in the columns of `free` moves."""
    parity = scipy.linalg.null_space(free.T, 1e-11).T
    return np.linalg.solve(np.linalg.cholesky(parity @ covariance @ parity.T), parity)


def dense_table(model, faults, rows, unknown=None, before=0):
    after, rows = rows, before + rows
    free = [first_state(model, rows), *([effect(model, rows, **unknown)] if unknown else [])]
    effects = [effect(model, rows, fault.state, fault.sensor) for fault in faults]
    effects = [M[:, M.shape[1] // rows * before :] for M in effects]
    table, covariance = np.zeros((len(faults), 1 + len(faults))), noise_covariance(model, rows)
    for j, rival in enumerate([[], *([x] for x in effects)]):
        W = whitener(covariance, np.hstack(free + rival))
        for i, (fault, M) in enumerate(zip(faults, effects, strict=True)):
            f = np.asarray(fault.shape(np.arange(after, dtype=float)))
            G = W @ M @ np.kron(f[:, None], np.eye(M.shape[1] // after))
            table[i, j] = np.linalg.eigvalsh(G.T @ G)[0] / 2
    return table


def varying_plant(rows, seed=0):
    """Three states and three sensors, with correlated noise."""
    rng = np.random.default_rng(seed)
    root = 0.1 * rng.normal(size=(6, 6)) + 0.1 * np.eye(6)
    joint = root @ root.T
    return jgir.Model(
        A=0.6 * np.eye(3) + 0.15 * rng.normal(size=(rows, 3, 3)),
        C=np.eye(3) + 0.3 * rng.normal(size=(rows, 3, 3)),
        Q=joint[:3, :3],
        N=joint[:3, 3:],
        R=joint[3:, 3:],
        P0=0.1 * np.eye(3),
    )
