"""A backtest's checkpoint: the scores of each series, and the mark of its last refit."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple

import numpy as np

from svjax.evaluation.result import Scores
from svjax.inputs.observations import Observations
from svjax.running import migration
from svjax.running.checkpoint_file import CheckpointFile, Format, digest
from svjax.running.job import Arrays
from svjax.workflow.fitter import Fitter
from svjax.workflow.rolling import Kept, Mark, Roll
from svjax.workflow.tracker import Memory, Schedule

_FORMAT = Format("backtest", "svjax_backtest", 1)


class BacktestCheckpoint:
    def __init__(
        self,
        path: str | os.PathLike[str],
        data: Observations,
        fitter: Fitter,
        schedule: Schedule,
        kept: Kept,
    ) -> None:
        self._file = CheckpointFile(path, _FORMAT)
        settings = [
            repr((sorted(each.items()), fitter.starts))
            for each in self._file.begun.spellings(fitter.settings.as_saved())
        ]
        *timing, cumulative = [x or 0 for x in astuple(schedule)]
        parts = {
            "data": (
                data.values,
                data.given_X,
                data.given_Z,
                data.offset,
                data.lags,
                data.reading,
                data.given_realized,
                data.spans,
                data.level or None,
            ),
            "priors": repr(fitter.model),
            "settings": settings[0],
            "start, horizon, window or refits": np.array(timing + [1] * cumulative),
            "quantiles or predictive_draws": tuple(kept),
        }
        self._identity = {part: digest(tree) for part, tree in parts.items()}
        self._settings = list(map(digest, settings))

    def restore(self, rolls: Sequence[Roll]) -> None:
        """Refuses a file that is not this backtest's."""
        if not self._file.path.exists():
            return
        with self._file.opened() as stored:
            own = {part: [each] for part, each in self._identity.items()}
            own["settings"] = self._settings
            self._file.refuse_if_other([part for part in own if stored[part] not in own[part]])
            groups: dict[str, Arrays] = defaultdict(dict)
            for key in stored:
                group, _, name = key.rpartition("/")
                groups[group][name] = stored[key]
            found = [_read(groups, index) for index in range(len(rolls))]
        for roll, (mark, scores) in zip(rolls, found, strict=True):
            # A portfolio's y is a sum, which another machine may round otherwise.
            rounding = 1e-9 * np.nanmax(np.abs(scores.y), initial=0)
            if not np.allclose(scores.y, roll.scores.y, 0, rounding, equal_nan=True):
                self._file.refuse_if_other(["weights"])
            roll.resume(mark, scores)

    def save(self, rolls: Sequence[Roll], *, force: bool = False) -> None:
        def contents() -> dict[str, object]:
            arrays: dict[str, object] = dict(self._identity)
            for index, roll in enumerate(rolls):
                day, (variance, chains) = roll.mark
                groups = {
                    "mark": {"day": day, "variance": variance},
                    "scores": roll.scores._asdict(),
                    "chains": chains or {},
                }
                for group, members in groups.items():
                    arrays |= {f"{index}/{group}/{name}": each for name, each in members.items()}
            return arrays

        self._file.write(contents, force=force)


def _read(groups: dict[str, Arrays], index: int) -> tuple[Mark, Scores]:
    mark, scores, chains = (groups[f"{index}/{group}"] for group in ("mark", "scores", "chains"))
    memory = Memory(mark["variance"], migration.completed(chains) or None)
    return Mark(int(mark["day"]), memory), Scores(*(scores[name] for name in Scores._fields))
