"""Every one-slot state is relaxed once, however many nodes and slots share it."""

import numpy as np

from mbqcqp.certificate._trees.phase_lemmas import Lemmas, join
from mbqcqp.certificate._trees.phase_model import Model
from mbqcqp.certificate._trees.sectors import FREE
from mbqcqp.exact._phases.records import Records
from mbqcqp.exact._phases.relaxing import CEILING, relax

# What Python needs for a dictionary entry, its integer and the header of its key.
BYTES_PER_KEY = 160
# A lemma is held by the search, and copied twice on its way into the tree.
COPIES_OF_A_LEMMA = 3


class SlotCache:
    """Entries with a slot's proved bound, the lemma behind it, and the fields of `Hints`."""

    def __init__(self, model: Model, unit: float) -> None:
        self._model, self._unit = model, unit
        self._numbers: dict[bytes, int] = {}
        self._batches: list[Lemmas] = []
        self._widest_lemma = 0  # in bytes; the tree pads every lemma to this
        self.entries = Records(
            bounds=(float, ()),
            lemmas=(np.int32, ()),
            beams=(model.channels.dtype, (model.dimension,)),
            shortfalls=(np.float32, (model.n_users,)),
            spreads=(float, ()),
            phase_users=(np.int32, ()),
        )

    @property
    def nbytes(self) -> int:
        keys = len(self._numbers) * (BYTES_PER_KEY + 4 * self._model.n_users)
        lemmas = COPIES_OF_A_LEMMA * len(self.entries) * self._widest_lemma
        return keys + lemmas + self.entries.nbytes

    def look_up(
        self,
        slots: np.ndarray,
        columns: np.ndarray,
        weaker: np.ndarray | None,
        tolerance: float,
        enough: np.ndarray,
    ) -> np.ndarray:
        """The entry for each slot and column (M,) of a state.

        `weaker` names an entry whose state each column implies. Its lemma is kept if rounding
        leaves the new one lower, so that bounds never fall. A relaxation may stop once its bound,
        in the search's unit, is `enough`. It is then solved anew if another node needs it.
        """
        columns = np.maximum(columns, FREE)
        keys = np.column_stack([self._model.kinds[slots], columns]).astype(np.int32, order="C")
        strings = keys.view(f"V{keys.itemsize * keys.shape[1]}").ravel().tolist()
        known, n_known = self._numbers, len(self.entries)
        n_dropped = n_known - len(known)
        numbers = np.array(
            [known.setdefault(key, len(known) + n_dropped) for key in strings], np.int32
        )
        distinct, first = np.unique(numbers, return_index=True)
        new = first[distinct >= n_known]
        if len(new):
            ceilings, is_new = np.zeros(len(new)), numbers >= n_known
            np.maximum.at(ceilings, numbers[is_new] - n_known, enough[is_new])
            ceilings = np.minimum(ceilings, CEILING)
            lemmas, hints = relax(
                self._model, slots[new], columns[new], self._unit, tolerance, ceilings
            )
            if self._model.is_complex:
                is_cut_short = (lemmas.bounds >= (1 - 1e-7) * ceilings * self._unit) & (
                    ceilings < CEILING
                )
                for k in new[is_cut_short].tolist():
                    del known[strings[k]]
            bounds, cited = lemmas.bounds, numbers[new]
            if weaker is not None:
                before = self.entries["bounds"][weaker[new]]
                cited = np.where(bounds > before, cited, self.entries["lemmas"][weaker[new]])
                bounds = np.maximum(bounds, before)
            self._batches.append(lemmas)
            self._widest_lemma = max(self._widest_lemma, sum(array[:1].nbytes for array in lemmas))
            self.entries.append(bounds=bounds, lemmas=cited, **hints._asdict())
        return numbers

    def lemmas(self, numbers: np.ndarray) -> Lemmas:
        """The lemmas with these ascending numbers."""
        starts = np.cumsum([0] + [len(batch.bounds) for batch in self._batches])
        groups = np.split(numbers, np.searchsorted(numbers, starts[1:-1]))
        return join(
            [b.take(group - start) for b, group, start in zip(self._batches, groups, starts)]
        )
