"""A threaded loop written by hand for the paper's sizes alone: n = m = 2, p = 1, an impulse.

Like jgir, it shares the gains and the factors of E between runs, and packs the onset into h's low
bits so that the inner loop vectorises. It checks nothing and knows no missing values.
"""

import numba
import numpy as np

from .jobs import WINDOW, Data, Timed

AGES, BLOCK = WINDOW + 1, 16


@numba.njit
def _tables(
    A: np.ndarray, C: np.ndarray, Q: np.ndarray, R: float, P: np.ndarray, alpha: float, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's `A K` and whitener, and its candidates' G0, G1, U00, U10, U11, oldest first."""
    gains, table = np.zeros((rows, 3)), np.zeros((rows, 5, AGES))
    a, b, c, d, c0, c1 = A[0, 0], A[0, 1], A[1, 0], A[1, 1], C[0], C[1]
    p00, p01, p11 = P[0, 0], P[0, 1], P[1, 1]
    for k in range(rows):
        gains[k, 2] = (c0 * c0 * p00 + 2 * c0 * c1 * p01 + c1 * c1 * p11 + R) ** -0.5
        det = p00 * p11 - p01 * p01
        i00, i11 = p11 / det - alpha + c0 * c0 / R, p00 / det - alpha + c1 * c1 / R
        i01 = c0 * c1 / R - p01 / det
        det = i00 * i11 - i01 * i01
        p00, p01, p11 = i11 / det, -i01 / det, i00 / det
        e, f, g, h = a * p00 + b * p01, a * p01 + b * p11, c * p00 + d * p01, c * p01 + d * p11
        gains[k, 0], gains[k, 1] = (e * c0 + f * c1) / R, (g * c0 + h * c1) / R
        p00, p01, p11 = e * a + f * b + Q[0, 0], e * c + f * d + Q[0, 1], g * c + h * d + Q[1, 1]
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
def _block(
    A: np.ndarray, C: np.ndarray, gains: np.ndarray, table: np.ndarray, ys: np.ndarray
) -> np.ndarray:
    """The packed maxima, (rows, BLOCK), of a block of runs. Runs are the vectorised axis."""
    rows = ys.shape[1]
    d0, d1 = np.zeros((rows + AGES, BLOCK)), np.zeros((rows + AGES, BLOCK))
    x0, x1, white = np.zeros(BLOCK), np.zeros(BLOCK), np.zeros(BLOCK)
    best = np.zeros((rows, BLOCK), np.int64)
    for k in range(rows):
        for i in range(BLOCK):
            a, b = x0[i], x1[i]
            e = ys[i, k] - C[0] * a - C[1] * b
            x0[i] = A[0, 0] * a + A[0, 1] * b + gains[k, 0] * e
            x1[i] = A[1, 0] * a + A[1, 1] * b + gains[k, 1] * e
            white[i] = e * gains[k, 2]
        for j in range(max(WINDOW - k, 0), AGES):
            g0, g1, u00 = table[k, 0, j], table[k, 1, j], table[k, 2, j]
            u10, u11 = table[k, 3, j], table[k, 4, j]
            for i in range(BLOCK):
                a, b = d0[k + j, i] + g0 * white[i], d1[k + j, i] + g1 * white[i]
                d0[k + j, i], d1[k + j, i] = a, b
                h = (u00 * a) ** 2 + (u10 * a + u11 * b) ** 2
                best[k, i] = max(best[k, i], np.float64(h).view(np.int64) & -128 | j)
    return best


@numba.njit(parallel=True)
def _search(
    A: np.ndarray, C: np.ndarray, gains: np.ndarray, table: np.ndarray, ys: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    runs, rows = ys.shape
    bits, onset = np.empty((runs, rows), np.int64), np.empty((runs, rows), np.int32)
    for block in numba.prange(runs // BLOCK):
        first = block * BLOCK
        best = _block(A, C, gains, table, ys[first : first + BLOCK])
        for i in range(BLOCK):
            for k in range(rows):
                bits[first + i, k] = best[k, i] & -128
                onset[first + i, k] = k - WINDOW + (best[k, i] & 127)
    return bits, onset


def search(data: Data) -> Timed:
    def run() -> tuple[np.ndarray, np.ndarray]:
        A, C, ys = data.A, data.C[0], data.ys.reshape(data.ys.shape[:2])
        tables = _tables(A, C, data.Q, data.R[0, 0], data.P0, data.alpha, ys.shape[1])
        bits, onset = _search(A, C, *tables, ys)
        return bits.view(np.float64), onset

    return run
