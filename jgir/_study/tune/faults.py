"""Several faults on one filter, as one statistic."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._core.linalg import inverse_root
from ..._core.switch import Execution
from ..._detect.detector import Detector
from ..._plant.channel import ChannelFault
from ..._plant.faults import AbstractFault, Step, fault_matrices, with_profiles
from ..._plant.model import AbstractModel
from .peaks import Trial, smooth_peaks


def by_form(
    faults: Sequence[AbstractFault], model: AbstractModel
) -> tuple[tuple[AbstractFault, ...], ...]:
    """The faults in sets that differ only in their numbers, and so share one compiled gradient."""
    if len(faults) == 1:
        return (tuple(faults),)
    forms: dict[Any, list[AbstractFault]] = {}
    for fault in faults:
        if not fault.parameters:
            shape = Step() if isinstance(fault, ChannelFault) else fault
            fault = with_profiles(shape, **fault_matrices(fault, model))
        leaves, structure = jax.tree.flatten(fault)
        form = (structure, *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves))
        forms.setdefault(form, []).append(fault)
    return tuple(map(tuple, forms.values()))


def with_fault(detector: Detector, fault: AbstractFault) -> Detector:
    return eqx.tree_at(lambda x: x.fault, detector, fault)


def peaks_of_each(
    detector: Detector,
    faults: Sequence[AbstractFault],
    trial: Trial,
    searched: list[Any],
    execution: Execution,
) -> Float[Array, "faults runs peaks"]:
    """For faults of one form. `searched` has, for each group, None or each fault's search."""

    def peaks(given: Any) -> Array:
        one, pairs = (
            with_fault(detector, eqx.combine(given[0], faults[0])),
            zip(trial.groups, given[1], strict=True),
        )
        return jnp.concat([smooth_peaks(one, runs, execution, best) for runs, best in pairs])

    each = [
        (eqx.filter(fault, eqx.is_array), [best and best[i] for best in searched])
        for i, fault in enumerate(faults)
    ]
    if len(each) == 1:
        return peaks(each[0])[None]
    return lax.map(peaks, jax.tree.map(lambda *x: jnp.stack(x), *each))


def of_any_fault(
    peaks: Float[Array, "faults runs peaks"], healthy: Int[Array, " healthy"]
) -> Float[Array, "runs peaks"]:
    """Each run's largest statistics of any fault, on a scale that shares false alarms evenly.

    As in `calibrate`, the cube roots of the `healthy` runs' maxima get one mean and one spread.
    """
    if len(peaks) == 1:
        return peaks[0]
    roots = jnp.where(peaks <= 0, 0, jnp.cbrt(jnp.where(peaks <= 0, 1, peaks)))
    maxima = roots[:, healthy, :1]
    centre, variance = maxima.mean(axis=1, keepdims=True), maxima.var(axis=1, keepdims=True)
    # A fault that no sensor sees has no say.
    scale = inverse_root(variance, variance > 0)
    common = centre.mean() + (roots - centre) * scale * (variance * scale).mean()
    common = jnp.where(variance == 0, 0, jnp.maximum(common, 0)) ** 3
    every = jnp.concatenate(list(common), axis=1)
    largest = jnp.argsort(lax.stop_gradient(every), axis=1, descending=True)[:, : peaks.shape[-1]]
    return jnp.take_along_axis(every, largest, axis=1)
