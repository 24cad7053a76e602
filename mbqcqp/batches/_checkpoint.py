"""A batch's folder: a header that says which batch it is, and a file for each result.

Every file appears whole or not at all, so a run may be killed at any moment.
"""

import contextlib
import json
import os
import secrets
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mbqcqp._support.contents import arrays_in
from mbqcqp._version import __version__
from mbqcqp.batches._fingerprint import changes_in, code_marks, describe, digest, warn_of_versions
from mbqcqp.batches._workers import run_tasks
from mbqcqp.evaluation import Evaluation
from mbqcqp.io import ResultFileError, load_result, save_result
from mbqcqp.io._storage.atomic import atomic_write
from mbqcqp.problems.problem import formulation_of
from mbqcqp.result.outcome import Outcome

_HEADER, _FORMAT, _VERSION = "checkpoint.json", "mbqcqp-checkpoint", 1
# Results are in the format of save_result, and beams that were only judged are plain arrays.
_RESULT, _BEAMS = ".npz", ".beams.npz"


def fingerprint(problem: Any) -> str:
    """It is exact, since stored beams need not be feasible on slightly different channels."""
    try:
        return digest(arrays_in(formulation_of(problem)))
    except Exception:  # A solver of one's own may take anything, and a bad problem fails alone.
        return digest(problem)


class Checkpoint:
    """Making one checks the folder and changes nothing. ``outputs`` are the command's files."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        problems: Iterable[Any],
        *,
        solver: Any,
        outputs: Sequence[str] = (),
        **others: Any,
    ) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise TypeError(f"checkpoint must be the name of a folder, got {folder!r}.")
        self.folder, self.fingerprints = Path(folder), list(map(fingerprint, problems))
        settings = {
            "n_problems": len(self.fingerprints),
            **describe({"solver": solver, **others}),
            "code": code_marks({"solver": solver}),
        }
        self.is_new = not (self.folder / _HEADER).exists()
        self.header: dict[str, Any] = {
            "format": _FORMAT,
            "version": _VERSION,
            "mbqcqp": __version__,
            # A worker that outlives a killed run must not add to a later batch in the same folder.
            "tag": secrets.token_hex(4),
            "outputs": list(outputs),
            "settings": settings,
            "problems": self.fingerprints,
        }
        if self.is_new:
            self._refuse_other_files()
        else:
            self.header = self._stored_header()
            self._refuse_other_batch(settings)

    def _refuse_other_files(self) -> None:
        # Hidden files are those of file managers, or the draft of a run that was killed.
        if self.folder.is_file() or any(self.folder.glob("[!.]*")):
            raise ValueError(
                f"{self.folder} holds something that is no checkpoint. Name a new folder."
            )

    def _stored_header(self) -> dict[str, Any]:
        path = self.folder / _HEADER
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] == _FORMAT and stored["version"] > _VERSION:
                raise NotImplementedError
            if all(type(stored[key]) is type(value) for key, value in self.header.items()):
                return dict(stored)
        except NotImplementedError:
            raise ValueError(f"{path} is from a later release. Upgrade mbqcqp.") from None
        except (ValueError, KeyError, TypeError):
            pass
        raise ValueError(f"{path} is damaged, or is not a batch's. Name a new folder.")

    def _refuse_other_batch(self, settings: dict[str, Any]) -> None:
        pairs = enumerate(zip(self.header["problems"], self.fingerprints))
        other = next((f"problem {index} differs" for index, (a, b) in pairs if a != b), "")
        if changes := changes_in(self.header["settings"], settings) or other:
            raise ValueError(
                f"{self.folder} is the checkpoint of another batch: {changes}. Name a new folder, "
                "or change the batch back."
            )
        warn_of_versions(self.folder, [self.header["mbqcqp"]], "Its results are kept.", 4)

    def _stem(self, index: int) -> Path:
        width = len(str(len(self.fingerprints) - 1))
        return self.folder.absolute() / f"{index:0{width}}-{self.header['tag']}"

    def holds(self, index: int) -> bool:
        return _is_kept(self._stem(index))

    def run(
        self,
        function: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        store: Callable[[int, Any], None],
        *,
        n_jobs: int | None,
        progress: bool | None,
        judge: Callable[..., Evaluation] | None = None,
    ) -> None:
        """Pass ``store`` the results that the folder holds, and then those of the other calls."""
        if self.is_new:
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(self.folder / _HEADER, overwrite=False) as file:
                file.write(json.dumps(self.header).encode())
        missing = []
        for index, call in enumerate(calls):
            if self.holds(index):
                store(index, self._load(index, judge))
            else:
                missing.append(
                    (index, (self._stem(index), self.fingerprints[index], function, call))
                )

        def keep_and_store(index: int, outcome: Any) -> None:
            if not isinstance(outcome, Exception):
                _keep(outcome, self._stem(index), self.fingerprints[index])
            store(index, outcome)

        total = len(calls)
        run_tasks(
            _call_and_keep,
            missing,
            keep_and_store,
            n_jobs=n_jobs,
            progress=progress,
            total=total,
            done=total - len(missing),
        )

    def _load(self, index: int, judge: Callable[..., Evaluation] | None) -> Any:
        path = self._stem(index).with_suffix(_BEAMS)
        try:
            if judge is not None and path.exists():
                with open(path, "rb") as file:
                    return judge(index, **np.load(file))
            return load_result(path := self._stem(index).with_suffix(_RESULT))
        except (ValueError, EOFError, zipfile.BadZipFile) as error:
            raise ResultFileError(
                f"{path} is damaged. Delete it, and its problem will be solved again."
            ) from error


def _is_kept(stem: Path) -> bool:
    return stem.with_suffix(_RESULT).exists() or stem.with_suffix(_BEAMS).exists()


def _keep(result: Any, stem: Path, problem: str) -> None:
    if _is_kept(stem):
        return
    if isinstance(result, Outcome):
        save_result(result, stem.with_suffix(_RESULT), overwrite=True)
    elif isinstance(result, Evaluation) and fingerprint(result.formulation) == problem:
        with atomic_write(stem.with_suffix(_BEAMS), overwrite=True) as file:
            schedule = {"assignment": result.assignment} if result._is_schedule_fixed else {}
            np.savez(file, beams=result.beamformers, **schedule)  # type: ignore[arg-type]
    else:
        raise TypeError(
            "A checkpoint holds results, and a function's beams for the batch's own problems, but "
            f"the solver gave another {type(result).__name__}. Leave checkpoint out."
        )


def _call_and_keep(stem: Path, problem: str, function: Callable[..., Any], call: Any) -> Any:
    """A worker saves each result at once, since the caller gets them only chunk by chunk."""
    result = function(*call)
    # Another machine lacks the folder. The caller then saves the result, or reports why it cannot.
    with contextlib.suppress(Exception):
        _keep(result, stem, problem)
    return result
