"""The one loop over independent cases: a cohort's exams, many volumes, and the cases of a trial or an evaluation."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from contextvars import Context
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from dbt_lightning._files import remove_outdated, staged_paths, together
from dbt_lightning.errors import InputError, describe, is_expected
from dbt_lightning.io.checksums import contents_digest
from dbt_lightning.io.digests import release_digest
from dbt_lightning.studies.launching import Launcher, Lost
from dbt_lightning.studies.overlap import Stages, in_turn, overlapped
from dbt_lightning.studies.records import Record, Records, inside, set_aside

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass(frozen=True)
class Findings(Generic[T]):
    """What a case's work returns: a value for the caller, and warnings and figures for its record."""

    value: T
    warnings: Sequence[str] = ()
    figures: Mapping[str, float | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Case(Generic[T]):
    name: str
    work: Callable[[bool], Stages[Findings[T]]]
    """It is told whether it may replace files. Those that it writes appear together, or not at all."""
    output: Path | None = None
    """The main file that it writes."""
    inputs: Mapping[str, str] = field(default_factory=dict)
    """A digest of each thing that its result depends on, under the name by which a message calls it."""
    extras: Sequence[str] = ()
    """Optional files that are wanted. A result without them is made again, and one with more is kept."""


class Outcome(NamedTuple, Generic[T]):
    record: Record
    value: T | None = None
    """None for a case that failed, or that was done already."""


@dataclass(frozen=True, kw_only=True)
class Runner:
    """Runs the cases that are not done yet. One that fails, or whose worker dies, does not stop the others.

    Args:
        records: where each case is recorded. Without them nothing resumes.
        resume: keep a result that was made from the same inputs. One from others is refused, unless `overwrite`.
        summarize: gets every case's record before the work, and again however it ends.
        has_room: whether the next case may be read, and the last written, while one is computed.
    """

    unit: str
    records: Records | None = None
    resume: bool = False
    overwrite: bool = False
    launcher: Launcher = field(default_factory=Launcher)
    summarize: Callable[[list[Record]], None] = lambda records: None
    has_room: Callable[[], bool] = lambda: False

    def run(self, cases: Sequence[Case[T]], progress: Callable[[], object] = lambda: None) -> list[T | None]:
        """Each case's value. It calls `progress` after each case, and raises at the end if any failed."""
        attempts = [self._plan(case) for case in cases]
        if self.records:
            earlier = [name for each in attempts for name in each.outdated]
            set_aside(self.records.folder, earlier, self.records.home)
        outcomes: list[Outcome[T]] = [Outcome(each.record) for each in attempts]
        left = [number for number, each in enumerate(attempts) if each.record.status != "done"]
        if len(left) < len(cases):
            log.info(f"{len(cases) - len(left)} of {len(cases)} {self.unit}s are already done.")
        for _ in range(len(cases) - len(left)):
            progress()
        try:
            if left:  # a command that is killed must not leave an earlier one's summary
                self.summarize([each.record for each in outcomes])
            for position, outcome in self._spread([attempts[number] for number in left]):
                outcomes[left[position]] = outcome
                progress()
                if outcome.record.error and len(cases) > 1:
                    log.warning(f"Skipped. {outcome.record.error}")
                elif self.launcher.name:
                    log.info(f"Finished {outcome.record.name}, with {len(outcome.record.warnings)} warning(s).")
        finally:
            self.summarize([self._latest(each.record) for each in outcomes])
        if failed := [f"  {each.record.name}: {each.record.error}" for each in outcomes if each.record.error]:
            raise InputError("\n".join([f"{len(failed)} of {len(cases)} {self.unit}s failed:", *failed]))
        return [each.value for each in outcomes]

    def _latest(self, record: Record) -> Record:
        """A worker may have finished a case of which an interrupted command has not heard."""
        if self.records and record.status == "unfinished" and (stored := self.records.of(record.output)):
            is_done = stored.status == "done" and stored.inputs == record.inputs and self.records.is_intact(stored)
            return replace(stored, name=record.name) if is_done and self.launcher.name else record
        return record

    def _spread(self, attempts: list["_Attempt[T]"]) -> Iterator[tuple[int, Outcome[T]]]:
        if not self.launcher.name:
            yield from enumerate(overlapped((each.stages() for each in attempts), self.has_room))
            return
        for number, result in self.launcher([partial(_Attempt.whole, each) for each in attempts]):
            yield number, attempts[number].failed(result.why) if isinstance(result, Lost) else result

    def _plan(self, case: Case[T]) -> "_Attempt[T]":
        """Decide what becomes of a case, and write nothing."""
        records, path = self.records, case.output
        if records is None or path is None:
            return _Attempt(case, Record(case.name, ""), None, self.overwrite)
        inputs = {**case.inputs, "release": release_digest()}
        new = Record(case.name, path.relative_to(records.folder).as_posix(), inputs, list(case.extras))
        attempt = _Attempt(case, new, records, self.overwrite, was_free=not path.exists(), resumes=self.resume)
        if not self.resume or (old := records.of(new.output)) is None:
            return attempt
        is_same, is_intact = old.inputs == inputs, records.is_intact(old)
        is_whole = all((records.folder / name).exists() for name in old.files) and set(new.extras) <= set(old.extras)
        if is_same and is_intact and is_whole and old.status == "done":
            return replace(attempt, record=replace(old, name=case.name))
        if self.overwrite or not old.files:
            return attempt
        if attempt.was_free or (is_same and is_intact):
            return replace(attempt, overwrite=True)
        if not is_intact:
            why = "has changed since this command wrote it"
        elif old.inputs.get("release") == inputs["release"]:
            changed = ", ".join(key for key in inputs | old.inputs if inputs.get(key) != old.inputs.get(key))
            why = f"was made from another {self.unit} or with other settings ({changed})"
        elif old.name == case.name or old.inputs.get(self.unit) == inputs.get(self.unit):
            return replace(attempt, was_free=True, outdated=records.files_of(old))
        else:
            why = f"was made from another {self.unit}, {old.name}"
        raise InputError(
            f"{path} {why}. Choose another out=, remove that file to have it made again, or start again with "
            "overwrite=true in place of resume=auto."
        )


@dataclass(frozen=True)
class _Attempt(Generic[T]):
    """One case's turn, which may come in another process."""

    case: Case[T]
    record: Record
    records: Records | None
    overwrite: bool
    was_free: bool = False
    """Whether its main file was absent, so that one which is there at its turn may be from a worker that died."""
    resumes: bool = False
    outdated: Sequence[str] = ()

    def whole(self) -> Outcome[T]:
        return in_turn(self.stages())

    def failed(self, why: str) -> Outcome[T]:
        return Outcome(replace(self.record, status="failed", error=why))

    def stages(self) -> Stages[Outcome[T]]:
        records, record, overwrite = self.records, self.record, self.overwrite
        old = records and records.of(record.output)
        try:
            if records:
                if self.was_free and old and old.files and old.inputs == record.inputs:
                    overwrite |= (records.folder / record.output).exists()
                if self.resumes:
                    records.remove_partial(record)
            with together(overwrite) if self.case.output else nullcontext():
                found = yield from self.case.work(overwrite)
                record = replace(record, warnings=list(found.warnings), figures=dict(found.figures))
                if records:
                    files = [Path(os.path.relpath(path, records.folder)).as_posix() for path in staged_paths()]
                    record = replace(record, files=files)
                    for path in inside(records.folder, old.files if old and overwrite and self.was_free else ()):
                        remove_outdated(path)  # it would pass for a part of the new result
                    # The files are claimed before they appear, and so outside the block that holds them back.
                    if overwrite or not (records.folder / record.output).exists():
                        Context().run(records.write, record)
            record = replace(record, status="done")
            if records:
                record = replace(record, output_digest=contents_digest(records.folder / record.output))
                records.write(record)
            return Outcome(record, found.value)
        except Exception as error:
            if not is_expected(error):
                raise
            return self.failed(describe(error))


def at_once(work: Callable[[bool], Findings[T]], overwrite: bool) -> Stages[Findings[T]]:
    """`partial(at_once, work)` is a case's work that has no stages to overlap."""
    yield
    return work(overwrite)
