"""Narrower batches, for a device that has too little memory for these."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import jax

from svjax.inputs.warning import warn
from svjax.running.placement import Placement, memory_budget
from svjax.running.programs import Program


def width_that_fits(placement: Placement, programs: Iterable[Program]) -> int:
    """By the compiler's figures for the present width."""
    width, budget = placement.width, memory_budget(placement.devices)
    if budget is None:
        return width
    needed = max(1, *(each.bytes_needed for each in programs))
    return placement.hosts.least(max(1, min(width, width * budget // needed)))


@contextmanager
def halved_if_out_of_memory(
    placement: Placement, narrow: Callable[[int], Placement], members: str, advice: str
) -> Iterator[None]:
    """Ends the block early and calls `narrow`. The `advice` is for a batch of one."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE):
            raise
        problem = f"The device ran out of memory with {placement.width} {members} in a batch."
        if placement.width == 1:
            raise MemoryError(f"{problem} {advice}") from error
        if placement.hosts.several:  # the others may not have, and would wait
            raise MemoryError(f"{problem} Pass a smaller batch_size on all hosts.") from error
        width = narrow(-(-placement.width // 2)).width  # even batches may be narrower still
        warn(f"{problem} It goes on with a batch size of {width}.", RuntimeWarning)
