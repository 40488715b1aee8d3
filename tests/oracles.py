"""Textbook references in NumPy, and random plants to try them on. Nothing here imports jgir.

A plant is a dict of `Model`'s arguments. The references take other routes than the library: they
delete missing channels, invert R, and get a signature by simulating the fault.
"""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag, solve_triangular

SHAPES = {
    "Impulse": lambda age: float(age == 0),
    "Step": lambda age: float(age >= 0),
    "Ramp": lambda age: max(age + 1.0, 0.0),
}


def at(matrix, k):
    matrix = np.asarray(matrix, float)
    return matrix[k] if matrix.ndim == 3 else matrix


def random_covariance(rng, size, *time):
    root = rng.normal(size=(*time, size, size + 2))
    return root @ root.mT / (size + 2) + 0.1 * np.eye(size)


def random_plant(seed, n=3, p=2, inputs=1, rows=None):
    """A stable plant with dense, correlated noise. With `rows`, every matrix varies."""
    rng, time = np.random.default_rng(seed), () if rows is None else (rows,)
    joint = random_covariance(rng, n + p, *time)
    return {
        "A": 0.9 * np.linalg.qr(rng.normal(size=(*time, n, n)))[0],
        "B": rng.normal(size=(*time, n, inputs)),
        "C": rng.normal(size=(*time, p, n)),
        "D": rng.normal(size=(*time, p, inputs)),
        "Q": joint[..., :n, :n],
        "R": joint[..., n:, n:],
        "N": joint[..., :n, n:],
        "x0": rng.normal(size=n),
        "P0": random_covariance(rng, n),
    }


def random_log(seed, rows, p=2, inputs=1, missing=0.15):
    """Numbers with no model behind them. If any are missing, so is the whole of row 5."""
    rng = np.random.default_rng(seed)
    y, u = 2 * rng.normal(size=(rows, p)), rng.normal(size=(rows, inputs))
    y[rng.random(y.shape) < missing] = np.nan
    if missing:
        y[5] = np.nan
    return y, u


def paper_plant():
    Q = 0.0025 * np.eye(2)
    A, B, C = np.array([[0.5, 1], [0, 1.2]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
    return {"A": A, "B": B, "C": C, "Q": Q, "R": np.array([[0.0025]]), "P0": Q}


def row_of(plant, k):
    """Row k's matrices, with zeros for those that the plant lacks."""
    row = {name: at(plant[name], k) for name in "ABCDQRN" if name in plant}
    p, n = row["C"].shape
    inputs = next((row[name].shape[1] for name in "BD" if name in row), 0)
    zeros = {"B": np.zeros((n, inputs)), "D": np.zeros((p, inputs)), "N": np.zeros((n, p))}
    return SimpleNamespace(**(zeros | row))


def propagate(plant, x0, w, v, u=None):
    """The plant's equations: y and x for given noise."""
    x, xs, ys = np.asarray(x0, float), [], []
    for k in range(len(w)):
        M, uk = row_of(plant, k), np.zeros(0) if u is None else u[k]
        xs.append(x)
        ys.append(M.C @ x + M.D @ uk + v[k])
        x = M.A @ x + M.B @ uk + w[k]
    return np.array(ys), np.array(xs)


def run_filter(plant, y, u=None, alpha=0.0, S=None, L=None):
    """The filter in information form. alpha may have one entry per row."""
    P = np.asarray(plant["P0"], float)
    n, rows = len(P), []
    x = np.asarray(plant.get("x0", np.zeros(n)), float)
    for k, a in enumerate(np.broadcast_to(alpha, len(y))):
        M, seen = row_of(plant, k), ~np.isnan(y[k])
        uk = np.zeros(M.B.shape[1]) if u is None else u[k]
        Lk = np.eye(n) if L is None else at(L, k)
        penalty = a * Lk.T @ (np.eye(len(Lk)) if S is None else at(S, k)) @ Lk
        C, Ri, N = M.C[seen], np.linalg.inv(M.R[np.ix_(seen, seen)]), M.N[:, seen]
        # (P^-1 + X)^-1 = (I + P X)^-1 P, which a singular P survives.
        factor = np.eye(n) + P @ (C.T @ Ri @ C - penalty)
        filtered_P = np.linalg.solve(factor, P)
        K, Sigma = filtered_P @ C.T @ Ri, M.C @ P @ M.C.T + M.R
        innovation, gain, white = y[k] - M.C @ x - M.D @ uk, np.zeros(M.C.T.shape), y[k] * np.nan
        gain[:, seen] = K
        filtered_x, A = x + K @ innovation[seen], M.A - N @ Ri @ C
        defined = np.linalg.eigvals(factor).real.min() > 0
        root = np.linalg.cholesky(Sigma[np.ix_(seen, seen)])
        white[seen] = np.linalg.solve(root, innovation[seen])
        squares = white[seen] @ white[seen] + seen.sum() * np.log(2 * np.pi)
        rows.append(
            {
                "innovation": innovation,
                "innovation_covariance": Sigma,
                "whitened": white,
                "predicted_state": x,
                "filtered_state": filtered_x,
                "predicted_covariance": P,
                "filtered_covariance": filtered_P,
                "gain": gain,
                "log_density": -squares / 2 - np.log(np.diag(root)).sum(),
                "error_transition": A @ (np.eye(n) - K @ C),
                "bound_holds": np.linalg.eigvals(P @ penalty).real.max() < 1,
                "defined": defined,
            }
        )
        if not defined:
            break
        x = A @ filtered_x + M.B @ uk + N @ Ri @ (y[k] - M.D @ uk)[seen]
        P = A @ filtered_P @ A.T + M.Q - N @ Ri @ N.T
        P = (P + P.T) / 2
    return SimpleNamespace(**{name: np.array([row[name] for row in rows]) for name in rows[0]})


def joint_whitened(plant, y, u=None):
    """Kalman's whitened innovations with no recursion: one Cholesky factor of cov(all y)."""
    n, (rows, p) = len(plant["P0"]), y.shape
    matrices = [row_of(plant, k) for k in range(rows)]
    noise = block_diag(plant["P0"], *(np.block([[M.Q, M.N], [M.N.T, M.R]]) for M in matrices))
    unit, outputs = np.eye(len(noise)), []
    state = unit[:n]
    for M, own in zip(matrices, unit[n:].reshape(rows, n + p, -1), strict=True):
        outputs.append(M.C @ state + own[n:])
        state = M.A @ state + own[:n]
    mean = propagate(plant, plant.get("x0", np.zeros(n)), np.zeros((rows, n)), np.zeros(y.shape), u)
    seen = ~np.isnan(y)
    G = np.array(outputs)[seen]
    return solve_triangular(np.linalg.cholesky(G @ noise @ G.T), (y - mean[0])[seen], lower=True)


def signature(plant, filtered, shape, Psi, Phi, onset, stop=None):
    """Whitened innovations, (T, p, m), of a plant with no noise and each unit fault in turn."""
    rows, p = filtered.innovation.shape
    x = estimate = np.zeros(at(Psi, 0).shape)
    G = np.zeros((rows, p, x.shape[1]))
    for k in range(onset, rows if stop is None else min(stop, rows)):
        M, seen, f = row_of(plant, k), ~np.isnan(filtered.innovation[k]), shape(k - onset)
        C, both = M.C[seen], np.ix_(seen, seen)
        y = C @ x + at(Phi, k)[seen] * f
        root = np.linalg.cholesky(filtered.innovation_covariance[k][both])
        G[k, seen] = np.linalg.solve(root, y - C @ estimate)
        estimate = estimate + filtered.gain[k][:, seen] @ (y - C @ estimate)
        explained = M.N[:, seen] @ np.linalg.solve(M.R[both], y - C @ estimate)
        x, estimate = M.A @ x + at(Psi, k) * f, M.A @ estimate + explained
    return G


def least_squares(G, whitened):
    """h by its definition, the drop in weighted squared innovations; theta; and pinv(E)."""
    G, target = G.reshape(-1, G.shape[-1]), np.nan_to_num(whitened).ravel()
    inverse = np.linalg.pinv(G, rcond=1e-9)
    theta = inverse @ target
    return target @ target - np.sum((target - G @ theta) ** 2), theta, inverse @ inverse.T


def search(plant, filtered, shape, Psi, Phi, window, min_age=0):
    """Every candidate's h, (T, ages), and the best of each row. The latest wins a tie."""
    rows, m = len(filtered.whitened), np.shape(Psi)[-1]
    surface, sizes = np.full((rows, min(window + 1, rows)), np.nan), {}
    for r in range(rows):
        G = signature(plant, filtered, shape, Psi, Phi, r, r + window + 1)
        for k in range(r + min_age, min(rows, r + window + 1)):
            fit = least_squares(G[r : k + 1], filtered.whitened[r : k + 1])
            surface[k, k - r], sizes[k, r] = fit[0], fit[1:]
    statistic, onset = np.zeros(rows), np.full(rows, -1)
    theta, covariance = np.zeros((rows, m)), np.zeros((rows, m, m))
    for k in range(min_age, rows):
        statistic[k] = np.nanmax(surface[k])
        onset[k] = k - np.argmax(surface[k] >= statistic[k] * (1 - 1e-10) - 1e-13)
        theta[k], covariance[k] = sizes[k, onset[k]]
    return SimpleNamespace(
        surface=surface, statistic=statistic, onset=onset, theta=theta, theta_covariance=covariance
    )


def worst_case_gain(plant, gains):
    """The largest `sum |x - predicted x|^2` for a start and noise of unit weighted energy."""
    rows, n, p = gains.shape
    unit = np.eye(n + rows * (n + p))
    error, errors = np.linalg.cholesky(plant["P0"]) @ unit[:n], []
    for k, own in enumerate(unit[n:].reshape(rows, n + p, -1)):
        M = row_of(plant, k)
        errors.append(error)
        w, v = np.linalg.cholesky(M.Q) @ own[:n], np.linalg.cholesky(M.R) @ own[n:]
        error = M.A @ (error - gains[k] @ (M.C @ error + v)) + w
    return np.linalg.norm(np.concatenate(errors), 2) ** 2


def slope(function, arguments, direction, step=1e-6):
    """The central difference of `function(dict of arrays)` along a dict of directions."""

    def moved(by):
        return function(arguments | {k: arguments[k] + by * d for k, d in direction.items()})

    return float(moved(step) - moved(-step)) / (2 * step)


def directions(seed, arguments):
    """A random direction for each array, symmetric for the covariances."""
    rng = np.random.default_rng(seed)
    drawn = {name: rng.normal(size=np.shape(value)) for name, value in arguments.items()}
    return {name: d + d.mT if name in ("Q", "R", "P0", "S") else d for name, d in drawn.items()}
