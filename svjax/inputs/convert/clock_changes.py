"""The hours that local clocks skip or repeat, for times that name no zone."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

# One zone for each rule of daylight saving that a large market follows.
_ZONES = ["Europe/London", "Europe/Berlin", "Europe/Athens", "America/New_York"]
_ZONES += ["America/Santiago", "Australia/Sydney", "Pacific/Auckland"]


def without_repeated_hours(
    times: pd.DatetimeIndex, series: Int[np.ndarray, " n"]
) -> pd.DatetimeIndex:
    """Where the clocks went back, an hour's second rows follow its last first one by seconds."""
    hours = (hour := times.floor("h")).unique()
    twice = hour.isin(hours[_unplaced(hours, ambiguous="NaT", nonexistent="shift_forward")])
    rows = pd.DataFrame({"series": series, "hour": hour, "time": times})[twice]
    if rows.empty:
        return times
    rows = rows[:: -1 if times[0] > times[-1] else 1]
    last = rows.groupby(["series", "hour"])["time"].transform("max")
    moved = (last + pd.to_timedelta(1 + rows["time"].dt.minute, "s"))[rows.duplicated()]
    found = times.to_numpy(copy=True)
    found[moved.index] = moved
    return pd.DatetimeIndex(found)


def seconds_between(times: pd.DatetimeIndex) -> Float[np.ndarray, " gaps"]:
    """Less the hour that the clocks skipped, where that is all that lies between two bars."""
    seconds = np.diff(times.to_numpy()) / np.timedelta64(1, "s")
    if len(seconds) > 1 and 0 < (step := np.median(seconds)) <= 3600:
        gaps = np.flatnonzero(seconds == step + 3600)
        due = times[gaps] + pd.Timedelta(seconds=step)
        seconds[gaps[_unplaced(due, ambiguous=np.ones(len(due), bool), nonexistent="NaT")]] = step
    return seconds


def _unplaced(times: pd.DatetimeIndex, **rule: object) -> Bool[np.ndarray, " n"]:
    return np.any([times.tz_localize(zone, **rule).isna() for zone in _ZONES], axis=0)
