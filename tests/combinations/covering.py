"""Choose few cases in which every pair of levels meets, or every triple."""

import heapq
from itertools import combinations, product

import numpy as np


def lies_in(levels, boxes):
    """Return whether some levels, by factor, fill one of the boxes."""
    return any(all(levels.get(k) in own for k, own in box.items()) for box in boxes)


class Unmet:
    """The choices of so many levels that have yet to meet in a case.

    None of them fills an ``avoided`` box, and each has a level of the factor ``about``,
    if that is given. They are flags in one array, with a run for each set of factors.
    """

    def __init__(self, factors, strength, avoided, given=(), about=None):
        self.levels = {name: list(own) for name, own in factors.items()}
        self.avoided = [box for box in avoided if box.keys() <= factors.keys()]
        sets = combinations(factors, strength)
        self.sets = [own for own in sets if about is None or about in own]
        tables = [self._table(names) for names in self.sets]
        self.flags = np.concatenate([table.ravel() for table in tables])
        self.starts = np.cumsum([0, *(table.size for table in tables[:-1])])
        self.has = np.array([[name in own for name in factors] for own in self.sets])
        self.strides = np.zeros(self.has.shape, int)
        self.strides[self.has] = np.ravel([table.strides for table in tables])
        self.flags[self.starts + self._steps(given)] = False

    def _table(self, names):
        table = np.ones([len(self.levels[name]) for name in names], bool)
        for box in self.avoided:
            if box.keys() <= {*names}:
                own = {name: self.levels[name] for name in names}
                sides = ([x in box.get(k, own[k]) for x in own[k]] for k in names)
                table[np.ix_(*sides)] = False
        return table

    def _steps(self, cases):
        """Return how far each case's levels lie into each run: (n_cases, n_sets)."""
        codes = [
            [own.index(case.get(name, own[0])) for name, own in self.levels.items()]
            for case in cases
        ]
        return np.array(codes, int).reshape(-1, len(self.levels)) @ self.strides.T

    def _agrees(self, cases):
        """Return whether each case lies in each box, as far as it has the factors."""
        found = [
            [all(case[k] in box[k] for k in box if k in case) for box in self.avoided]
            for case in cases
        ]
        return np.array(found, bool).reshape(len(cases), -1)

    def extend(self, stems, names):
        """Yield cases that add levels of some factors to ``stems``, the best first."""
        stems = [(own, {k: own[k] for k in own if k in self.levels}) for own in stems]
        read = [own for _, own in stems]
        ends = product(*(self.levels[name] for name in names))
        ends = [dict(zip(names, own, strict=True)) for own in ends]
        allowed = ~(self._agrees(read) @ self._agrees(ends).T)
        of_stems, of_ends = self.starts + self._steps(read), self._steps(ends)
        # A stem's gain only falls, so its last one is a bound.
        queue = [(-len(self.sets), i) for i in range(len(stems))]
        while queue:
            _, i = heapq.heappop(queue)
            gains = self.flags[of_stems[i] + of_ends].sum(axis=1) * allowed[i]
            if not gains[best := gains.argmax()]:
                continue
            if not queue or gains[best] >= -queue[0][0]:
                self.flags[of_stems[i] + of_ends[best]] = False
                yield stems[i][0] | ends[best]
            heapq.heappush(queue, (-gains[best], i))

    def cover(self, rng):
        """Yield new cases until all have met.

        Each starts from a choice that has not, and takes for one factor after another
        the level that brings most new ones.
        """
        while self.flags.any():
            case = self._start(rng)
            for i in rng.permutation(len(self.levels)):
                if (name := list(self.levels)[i]) not in case:
                    case[name] = self._best_level(case, i, rng)
            self.flags[self.starts + self._steps([case])] = False
            yield {name: case[name] for name in self.levels}

    def _start(self, rng):
        run = np.add.reduceat(self.flags, self.starts, dtype=int).argmax()
        own = {name: self.levels[name] for name in self.sets[run]}
        shape = [len(levels) for levels in own.values()]
        flags = self.flags[self.starts[run] :][: np.prod(shape)].reshape(shape)
        codes = rng.choice(np.argwhere(flags))
        return {k: own[k][code] for k, code in zip(own, codes, strict=True)}

    def _best_level(self, case, i, rng):
        name, own = list(self.levels.items())[i]
        is_open = [k not in case and k != name for k in self.levels]
        runs = self.has[:, i] & ~(self.has @ is_open)
        places = np.outer(range(len(own)), self.strides[runs, i])
        places += (self.starts + self._steps([case]))[:, runs]
        gains = self.flags[places].sum(axis=1) + rng.random(len(own))
        ranked = (own[code] for code in np.argsort(-gains))
        return next(x for x in ranked if not lies_in(case | {name: x}, self.avoided))
