"""How long does it take to choose among 20 sensors?

The plant is a chain of ten tanks. Each has a cheap, noisy level sensor and a dear, precise one on
offer, and five of them may leak. Times include compilation.
"""

import time

import numpy as np

import jgir

TANKS, ROWS = 10, 30


def chain() -> jgir.Model:
    flow = np.eye(TANKS, k=1) + np.eye(TANKS, k=-1) - 2.2 * np.eye(TANKS)
    return jgir.Model(
        A=np.eye(TANKS) + 0.2 * flow,
        C=np.vstack([np.eye(TANKS), np.eye(TANKS)]),
        Q=1e-4 * np.eye(TANKS),
        R=np.diag(np.repeat([0.1, 0.02], TANKS) ** 2),
        P0=np.eye(TANKS),
        output_names=[f"{kind}{i}" for kind in ("rough", "fine") for i in range(TANKS)],
    )


if __name__ == "__main__":
    leaks = {f"leak{i}": jgir.Step(state=-np.eye(TANKS)[:, [i]]) for i in range(0, TANKS, 2)}
    cost = np.repeat([1.0, 3.0], TANKS) * np.random.default_rng(0).uniform(0.8, 1.2, 2 * TANKS)
    for isolate, size in ((False, 0.02), (True, 0.03), (True, 0.1)):
        for limit in (10, None):
            began = time.perf_counter()
            found = jgir.choose_sensors(
                chain(), leaks, rows=ROWS, size=size, isolate=isolate, cost=cost, limit=limit
            )
            task = f"{'isolate' if isolate else 'detect'} leaks of {size}"
            print(f"{task}: {len(found)} sets in {time.perf_counter() - began:.1f} s")
        print(f"  the cheapest costs {found[0].cost:.2f}: {', '.join(found[0].names)}")
