"""Finds a fitted lasso's columns in new data: variants by identifier and allele, others by name or by position."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from daskhet._errors import warn
from daskhet._types import Array, Indices

Labels = Mapping[str, Any]
_UNKNOWN = ("", ".", "0")  # an identifier, or an allele that no sample had
_OWN_COMPLEMENTS = ({"A", "T"}, {"C", "G"})


def find_columns(fitted: Labels, positions: Indices, n_fitted: int, new: Labels, width: int) -> tuple[Indices, Array]:
    """Where each is, or -1; and whether the new data counts its other allele."""
    has_alleles = [{"ref", "alt"} <= own.keys() for own in (fitted, new)]
    if all(has_alleles):
        return _find_variants(fitted, positions, new)
    names, new_names = (own.get("name", own.get("variant_id")) for own in (fitted, new))
    if names is not None and new_names is not None:
        found = _find_names(names, positions, list(new_names))
    elif width != n_fitted:
        raise ValueError(f"X has {width} features, but HetLasso is expecting {n_fitted} features as input.")
    else:
        found = positions
    how = "name" if names is not None and new_names is not None else "position"
    if any(has_alleles):
        warn(
            f"{'X' if has_alleles[0] else 'The model'} does not name its alleles, so columns are taken by {how}, and "
            "must count the same allele as in the fit. To have that checked, fit to and predict for genotype files."
        )
    elif names is None and new_names is not None:
        warn("X has column names, but the model was fitted without any, so columns are taken by position.")
    return found, np.zeros(found.size, bool)


def _find_names(names: Sequence[str], positions: Indices, new: list[str]) -> Indices:
    places = _places(new, names)
    if absent := [name for name in names if name not in places]:
        raise ValueError(f"X lacks {_some(absent)} of the columns that have an effect. Add them.")
    found = [[own] if own in places[name] else places[name] for name, own in zip(names, positions, strict=True)]
    if repeated := [name for name, own in zip(names, found, strict=True) if len(own) > 1]:
        raise ValueError(f"X has several columns for {_some(repeated)} of those that have an effect. Keep one of each.")
    return np.array([own[0] for own in found], np.intp)


def _find_variants(fitted: Labels, positions: Indices, new: Labels) -> tuple[Indices, Array]:
    (ids, sites), (new_ids, new_sites) = _keys(fitted), _keys(new)
    by_id, by_site = _places(new_ids, ids), _places(new_sites, sites)
    found, is_swapped = np.full(positions.size, -1), np.zeros(positions.size, bool)
    absent, unlike, doubtful = list[str](), list[str](), list[str]()
    for k, (own_id, site) in enumerate(zip(ids, sites, strict=True)):
        name, alleles = own_id or site or f"column {positions[k]}", (fitted["ref"][k].upper(), fitted["alt"][k].upper())
        # A site stands in for an identifier only where one side has none.
        places = by_id.get(own_id) or [at for at in by_site.get(site, ()) if None in (own_id, new_ids[at])]
        ways = {at: _is_swapped(alleles, (new["ref"][at].upper(), new["alt"][at].upper())) for at in places}
        alike = [at for at, way in ways.items() if way is not None]
        alike = [at for at in alike if new_sites[at] == site] or alike
        alike = [at for at in alike if at == positions[k]] or alike
        if len(alike) > 1:
            raise ValueError(
                f"X has the variant {name!r} twice, with the same alleles. Keep one, as with PLINK's --rm-dup."
            )
        if not alike:
            (unlike if places else absent).append(name)
            continue
        found[k], is_swapped[k] = alike[0], ways[alike[0]]
        if is_swapped[k] and set(alleles) in _OWN_COMPLEMENTS:
            doubtful.append(name)
    _report(positions.size, absent, unlike, doubtful)
    return found, is_swapped


def _places(keys: Sequence[str | None], wanted: Sequence[str | None]) -> dict[str | None, list[int]]:
    places, sought = defaultdict(list), set(wanted) - {None}
    for position, key in enumerate(keys):
        if key in sought:
            places[key].append(position)
    return places


def _keys(labels: Labels) -> tuple[list[str | None], list[str | None]]:
    nothing = [None] * len(labels["alt"])
    ids = [None if own in _UNKNOWN else own for own in labels.get("variant_id", nothing)]
    pairs = zip(labels.get("contig", nothing), labels.get("position", nothing), strict=True)
    return ids, [f"{contig.removeprefix('chr')}:{at}" if contig and at else None for contig, at in pairs]


def _is_swapped(fitted: tuple[str, str], new: tuple[str, str]) -> bool | None:
    """None if they are not the same pair."""
    for swapped, pair in ((False, new), (True, new[::-1])):
        known = [own == other for own, other in zip(fitted, pair, strict=True) if other not in _UNKNOWN]
        if known and all(known):
            return swapped
    return False if fitted == new else None


def _report(count: int, absent: list[str], unlike: list[str], doubtful: list[str]) -> None:
    faults = [
        f"{_some(names)} {fault}"
        for names, fault in ((absent, "are not in X"), (unlike, "have other alleles there"))
        if names
    ]
    finding = f"Of the {count:,} variants that have an effect, {' and '.join(faults)}."
    remedy = "Check that the files have the same identifiers, build and strand."
    if 2 * (len(absent) + len(unlike)) > count:
        raise ValueError(f"{finding} {remedy}")
    if faults:
        warn(
            f"{finding} Everyone gets their mean count, which weakens both scores and understates the spread. {remedy}"
        )
    if doubtful:
        warn(
            f"X has the alleles of {_some(doubtful)} A/T or C/G variants in the other order, and their counts are "
            "reversed to match. That is wrong if X is on the other strand: align the strands first."
        )


def _some(names: Sequence[str]) -> str:
    return f"{len(names):,} ({', '.join(map(repr, names[:5]))}{', ...' * (len(names) > 5)})"
