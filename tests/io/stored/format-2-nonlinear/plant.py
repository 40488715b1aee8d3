from stored_tank import flow, level

import jgir

tank = jgir.NonlinearModel(
    flow,
    level,
    Q=[[1e-5]],
    R=[[1e-4]],
    x0=[1.0],
    P0=[[0.01]],
    parameters={"pump": 0.2, "valve": 0.2},
    continuous=True,
    substeps=2,
)
