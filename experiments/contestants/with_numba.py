"""A threaded loop written by hand for the paper's sizes alone: n = m = 2, p = 1, an impulse.

Like jgir, it shares the gains and the factors of E between runs, and packs the onset into h's low
bits so that the inner loop vectorises. It checks nothing and knows no missing values.
"""

import numba
import numpy as np

from .jobs import WINDOW, Data, Timed

AGES = WINDOW + 1


@numba.njit
def _tables(
    A: np.ndarray, C: np.ndarray, Q: np.ndarray, R: float, P: np.ndarray, alpha: float, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's `A K` and whitener, and (G0, G1, U00, U10, U11) for its candidates, oldest first."""
    gains, table = np.zeros((rows, 3)), np.zeros((rows, 5, AGES))
    for k in range(rows):
        gains[k, 2] = (C @ P @ C + R) ** -0.5
        P = np.linalg.inv(np.linalg.inv(P) - alpha * np.eye(2) + np.outer(C, C) / R)
        gains[k, :2] = A @ P @ C / R
        P = A @ P @ A.T + Q
    for onset in range(rows):
        a, b, c, d, e00, e01, e11 = 1.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0
        for k in range(onset + 1, min(onset + AGES, rows)):
            g0, g1 = C[0] * a + C[1] * c, C[0] * b + C[1] * d
            a, c = (
                A[0, 0] * a + A[0, 1] * c - gains[k, 0] * g0,
                A[1, 0] * a + A[1, 1] * c - gains[k, 1] * g0,
            )
            b, d = (
                A[0, 0] * b + A[0, 1] * d - gains[k, 0] * g1,
                A[1, 0] * b + A[1, 1] * d - gains[k, 1] * g1,
            )
            g0, g1 = g0 * gains[k, 2], g1 * gains[k, 2]
            e00, e01, e11 = e00 + g0 * g0, e01 + g0 * g1, e11 + g1 * g1
            pivot = e11 - e01 * e01 / e00
            u11 = pivot**-0.5 if pivot > 1e-10 * e11 else 0.0
            for i, value in enumerate((g0, g1, e00**-0.5, -u11 * e01 / e00, u11)):
                table[k, i, WINDOW - (k - onset)] = value
    return gains, table


@numba.njit(fastmath=True)
def _row(table: np.ndarray, d0: np.ndarray, d1: np.ndarray, e: float) -> int:
    best = 0
    for j in range(AGES):
        a, b = d0[j] + table[0, j] * e, d1[j] + table[1, j] * e
        d0[j], d1[j] = a, b
        h = (table[2, j] * a) ** 2 + (table[3, j] * a + table[4, j] * b) ** 2
        best = max(best, np.float64(h).view(np.int64) & -128 | j)
    return best


@numba.njit(parallel=True, fastmath=True)
def _search(
    A: np.ndarray, C: np.ndarray, gains: np.ndarray, table: np.ndarray, ys: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    runs, rows = ys.shape
    bits, onset = np.empty((runs, rows), np.int64), np.empty((runs, rows), np.int32)
    for run in numba.prange(runs):
        d0, d1, x0, x1 = np.zeros(rows + AGES), np.zeros(rows + AGES), 0.0, 0.0
        for k in range(rows):
            e = ys[run, k] - C[0] * x0 - C[1] * x1
            x0, x1 = (
                A[0, 0] * x0 + A[0, 1] * x1 + gains[k, 0] * e,
                A[1, 0] * x0 + A[1, 1] * x1 + gains[k, 1] * e,
            )
            best = _row(table[k], d0[k:], d1[k:], e * gains[k, 2])
            bits[run, k], onset[run, k] = best & -128, k - WINDOW + (best & 127)
    return bits, onset


def search(data: Data) -> Timed:
    def run() -> tuple[np.ndarray, np.ndarray]:
        A, C, ys = data.A, data.C[0], data.ys.reshape(data.ys.shape[:2])
        tables = _tables(A, C, data.Q, data.R[0, 0], data.P0, data.alpha, ys.shape[1])
        bits, onset = _search(A, C, *tables, ys)
        return bits.view(np.float64), onset

    return run
