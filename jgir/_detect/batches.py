"""The search of a study's runs, one chunk after another."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._core.devices import Execution, launch
from .._core.hooks import is_eager
from .._core.types import Values
from .._plant.log_checks import have_same_gaps
from .._plant.sample import Logs
from .detector import AnyTest, Detector, on_pipeline, prepare
from .gir import Detection
from .search import search_runs
from .tables import Shared, can_tabulate, search_with_tables, share


class Batches:
    """`Detector.batch`, which keeps the gains and signatures for chunks with the same gaps.

    It does not wait for the result, so the caller must look at its status.
    """

    def __init__(self, detector: Detector) -> None:
        self.detector = detector
        self._gaps, self._shared = np.empty(0), None

    def __call__(self, runs: Logs) -> Detection:
        detector, same_gaps = self.detector, have_same_gaps(runs.y)
        shares = same_gaps and len(runs.y) > 1 and not isinstance(detector, AnyTest)
        if shares and is_eager(detector, runs):
            if not np.array_equal(gaps := launch(_gaps, runs.y), self._gaps):
                self._gaps, self._shared = gaps, launch(_share, detector, runs.y, spread=True)
            if self._shared is not None:
                return launch(_search, self._shared, runs, False, spread=True)
        return launch(on_pipeline, search_runs, detector, runs, (False, same_gaps), spread=True)


@eqx.filter_jit
def _gaps(ys: Values) -> Values:
    return jnp.isnan(ys[0])


@eqx.filter_jit
def _share(detector: Detector, ys: Values, execution: Execution) -> Shared | None:
    pipeline = prepare(detector, ys)
    suits = can_tabulate(pipeline, ys.shape[1], execution)
    return share(pipeline, ~jnp.isnan(ys[0]), execution) if suits else None


_search = eqx.filter_jit(search_with_tables)
