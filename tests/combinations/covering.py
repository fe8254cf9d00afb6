"""Choose few cases in which every pair of levels meets, or every triple."""

from itertools import combinations, product

import numpy as np


def lies_in(levels, boxes):
    """Return whether some levels, by factor, fill one of the boxes."""
    return any(all(levels.get(k) in own for k, own in box.items()) for box in boxes)


def tuples(factors, strength, avoided):
    """Return every choice of so many levels that fills no avoided box."""
    return {
        tuple(zip(names, levels, strict=True))
        for names in combinations(factors, strength)
        for levels in product(*(factors[name] for name in names))
        if not lies_in(dict(zip(names, levels, strict=True)), avoided)
    }


def cover(factors, strength, avoided, seed, given=()):
    """Add cases to those ``given``, until all of ``tuples`` have met.

    Each starts from a tuple that has not, and takes for one factor after another the
    level that brings most new ones.
    """
    rng = np.random.default_rng(seed)
    names, levels = list(factors), [list(own) for own in factors.values()]
    unmet = {
        own: np.zeros([len(levels[i]) for i in own], int)
        for own in combinations(range(len(names)), strength)
    }

    def codes_of(pairs):
        return {names.index(k): list(factors[k]).index(level) for k, level in pairs}

    def named(codes):
        return {names[i]: levels[i][codes[i]] for i in sorted(codes)}

    def meet(codes):
        for own, table in unmet.items():
            table[tuple(codes[i] for i in own)] = 0

    for codes in map(codes_of, tuples(factors, strength, avoided)):
        unmet[tuple(codes)][tuple(codes.values())] = 1
    for case in given:
        meet(codes_of(case.items()))
    cases = list(given)
    while unmet[first := max(unmet, key=lambda own: unmet[own].sum())].any():
        codes = dict(zip(first, rng.choice(np.argwhere(unmet[first])), strict=True))
        for i in rng.permutation([i for i in range(len(names)) if i not in codes]):
            gain = rng.random(len(levels[i]))
            for others in combinations(codes, strength - 1):
                own = tuple(sorted([*others, i]))
                gain += unmet[own][tuple(codes.get(j, slice(None)) for j in own)]
            codes[i] = next(
                code
                for code in np.argsort(-gain)
                if not lies_in(named(codes | {i: code}), avoided)
            )
        meet(codes)
        cases.append(named(codes))
    return cases
