"""The search as one would first write it: `jit(vmap(scan(vmap)))` with `jnp.linalg.solve`."""

from typing import Any

import jax
import jax.numpy as jnp

from .jobs import WINDOW, Data, Timed


def search(data: Data) -> Timed:
    (n, m), rows, ages = data.Psi.shape, data.ys.shape[1], jnp.arange(WINDOW + 1)
    As, Cs = (jnp.broadcast_to(M, (rows, *M.shape[-2:])) for M in (data.A, data.C))
    shape = (ages == 0) * 1.0 if data.impulse else jnp.ones(WINDOW + 1)
    inverse, gaps = jnp.linalg.inv, bool(jnp.isnan(data.ys).any())

    def step(carry: Any, row: Any) -> tuple[Any, Any]:
        (x, P, bank), (k, A, C, y) = carry, row
        if gaps:
            C, y = jnp.where(jnp.isnan(y)[:, None], 0, C), jnp.nan_to_num(y)
        weight, innovation = inverse(C @ P @ C.T + data.R), y - C @ x
        P = inverse(inverse(P) - data.alpha * jnp.eye(n) + C.T @ inverse(data.R) @ C)
        K = P @ C.T @ inverse(data.R)

        def candidate(Gamma: jax.Array, E: jax.Array, d: jax.Array, f: jax.Array) -> Any:
            G = C @ Gamma
            E, d = E + G.T @ weight @ G, d + G.T @ weight @ innovation
            # A young candidate's E is singular.
            ridge = (1e-13 * jnp.trace(E) + 1e-300) * jnp.eye(m)
            return (A @ (Gamma - K @ G) + f * data.Psi, E, d), d @ jnp.linalg.solve(E + ridge, d)

        bank = [jnp.concatenate([jnp.zeros_like(part[:1]), part[:-1]]) for part in bank]
        bank, h = jax.vmap(candidate)(*bank, shape)
        h = jnp.where(ages <= k, h, 0)
        return (A @ (x + K @ innovation), A @ P @ A.T + data.Q, bank), (h.max(), k - h.argmax())

    def one_run(y: jax.Array) -> Any:
        bank = tuple(jnp.zeros((WINDOW + 1, *size)) for size in ((n, m), (m, m), (m,)))
        return jax.lax.scan(step, (jnp.zeros(n), data.P0, bank), (jnp.arange(rows), As, Cs, y))[1]

    program = jax.jit(jax.vmap(one_run))
    return lambda: jax.block_until_ready(program(data.ys))


mapped_search = search
