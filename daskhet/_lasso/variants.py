"""Finds a fitted lasso's columns in new data: variants by identifier and allele, others by name or by position."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from daskhet._errors import warn
from daskhet._lasso.result import LassoResult
from daskhet._types import Array, Indices

Labels = Mapping[str, Any]
_UNKNOWN = ("", ".", "0")  # an identifier, or an allele that no sample had
_COMPLEMENTS = {"A": "T", "T": "A", "C": "G", "G": "C"}


class Match(NamedTuple):
    """Of each of a model's columns."""

    columns: Indices  # where it is in the new data, or -1
    is_swapped: Array  # the new data counts its other allele
    names: Array
    is_ambiguous: Array  # its alleles are each other's complements, so they do not show the strand
    is_on_other_strand: Array
    loss: str = ""  # why some were not found

    def distinct(self) -> tuple[Indices, Indices]:
        """The new data's columns that are wanted, in order; and the place among them of each that was found."""
        return np.unique(self.columns[self.columns >= 0], return_inverse=True)


def with_alleles_apart(result: LassoResult, new: Labels) -> LassoResult:
    """Models of earlier releases counted a variant's alternate alleles as one, and so do those releases' stores."""
    counts = np.array([alt.count(",") + 1 for alt in result.labels.get("alt", ())])
    if not (counts > 1).any() or "alt" not in new or any("," in alt for alt in new["alt"]):
        return result
    origins = np.repeat(np.arange(counts.size), counts)
    labels = {name: [values[k] for k in origins] for name, values in result.labels.items()}
    labels["alt"], is_first = ",".join(result.labels["alt"]).split(","), np.diff(origins, prepend=-1) > 0
    parts = result.columns[origins], labels, result.centres[origins] * is_first, result.effects[:, origins]
    return replace(result, columns=parts[0], labels=parts[1], centres=parts[2], effects=parts[3])


def find_columns(fitted: Labels, positions: Indices, n_fitted: int, new: Labels, width: int) -> Match:
    has_alleles = [{"ref", "alt"} <= own.keys() for own in (fitted, new)]
    if all(has_alleles):
        return _find_variants(fitted, positions, new, width == n_fitted)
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
    never = np.zeros(found.size, bool)
    return Match(found, never, np.array(names or [f"column {at}" for at in positions], object), never, never)


def _find_names(names: Sequence[str], positions: Indices, new: list[str]) -> Indices:
    places = _places(new, names)
    if absent := [name for name in names if name not in places]:
        raise ValueError(f"X lacks {some(absent)} of the columns that have an effect. Add them.")
    found = [[own] if own in places[name] else places[name] for name, own in zip(names, positions, strict=True)]
    if repeated := [name for name, own in zip(names, found, strict=True) if len(own) > 1]:
        raise ValueError(f"X has several columns for {some(repeated)} of those that have an effect. Keep one of each.")
    return np.array([own[0] for own in found], np.intp)


def _find_variants(fitted: Labels, positions: Indices, new: Labels, is_as_wide: bool) -> Match:
    (ids, sites), (new_ids, new_sites) = _keys(fitted), _keys(new)
    by_id, by_site = _places(new_ids, ids), _places(new_sites, sites)
    known = zip(ids, sites, positions, strict=True)
    names = np.array([name or site or f"column {at}" for name, site, at in known], object)
    alleles = [(ref.upper(), alt.upper()) for ref, alt in zip(fitted["ref"], fitted["alt"], strict=True)]
    found = np.full(positions.size, -1)
    is_swapped, is_listed, is_nameless, is_flipped = np.zeros((4, positions.size), bool)
    for k, (own_id, site, position) in enumerate(zip(ids, sites, positions, strict=True)):
        places = by_id.get(own_id) or [at for at in by_site.get(site, ()) if _may_be_one(own_id, new_ids[at])]
        if is_as_wide and not (own_id or site or new_ids[position] or new_sites[position]):
            places, is_nameless[k] = [position], True
        pairs = {at: (new["ref"][at].upper(), new["alt"][at].upper()) for at in places}
        ways = {at: _is_swapped(alleles[k], pair) for at, pair in pairs.items()}
        if len(places) == 1 and ways[places[0]] is None and set(alleles[k] + pairs[places[0]]) == set(_COMPLEMENTS):
            ref, alt = alleles[k]
            ways = {places[0]: _is_swapped((_COMPLEMENTS[ref], _COMPLEMENTS[alt]), pairs[places[0]])}
            is_flipped[k] = True
        alike = [at for at, way in ways.items() if way is not None]
        alike = [at for at in alike if new_sites[at] == site] or alike
        if _is_indel(alleles[k]):  # an insertion and a deletion at one site have the same two alleles
            alike = [at for at in alike if not ways[at]] or alike
        alike = [at for at in alike if at == position] or alike
        if len(alike) > 1:
            raise ValueError(
                f"X has the variant {names[k]!r} twice, with the same alleles. Keep one, as with PLINK's --rm-dup."
            )
        is_listed[k] = bool(places)
        if alike:
            found[k], is_swapped[k] = alike[0], ways[alike[0]]
    is_elsewhere = _are_namesakes(fitted, new, found)
    faults = {"are not in X": ~is_listed, "have other alleles there": is_listed & (found < 0)}
    loss = _describe_losses(
        names, {**faults, "share their identifier with a variant at another position": is_elsewhere}
    )
    found[is_elsewhere], is_swapped[is_elsewhere] = -1, False
    _report_doubts(names, alleles, is_swapped, is_nameless & (found >= 0))
    is_ambiguous = np.array([_is_own_complement(pair) for pair in alleles], bool)
    return Match(found, is_swapped, names, is_ambiguous & (found >= 0), is_flipped & (found >= 0), loss)


def _may_be_one(own_id: str | None, other_id: str | None) -> bool:
    """Of two variants at one site. A VCF may list several identifiers."""
    return own_id is None or other_id is None or not set(own_id.split(";")).isdisjoint(other_id.split(";"))


def _are_namesakes(fitted: Labels, new: Labels, found: Indices) -> Array:
    """Which were found at another position, though the files seem to be of one build or two were found there."""
    if not all("position" in own for own in (fitted, new)):
        return np.zeros(found.size, bool)
    before, now = np.array(fitted["position"]), np.asarray(new["position"])[found]
    is_known = (found >= 0) & (before > 0) & (now > 0)
    is_moved = is_known & (before != now)
    if 2 * is_moved.sum() <= is_known.sum():
        return is_moved
    pairs = np.unique([found[is_known], before[is_known]], axis=1)
    return is_moved & (np.bincount(pairs[0], minlength=found.max() + 1)[found] > 1)


def _is_own_complement(alleles: tuple[str, str]) -> bool:
    return set(alleles) in ({"A", "T"}, {"C", "G"})


def _is_indel(alleles: tuple[str, str]) -> bool:
    short, long = sorted(alleles, key=len)
    return short != long and long.startswith(short)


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


def _describe_losses(names: Array, faults: Mapping[str, Array]) -> str:
    if not (causes := [f"{some(names[which])} {fault}" for fault, which in faults.items() if which.any()]):
        return ""
    finding = f"Of the {names.size:,} variants that have an effect, {' and '.join(causes)}."
    if 2 * sum(which.sum() for which in faults.values()) > names.size:
        raise ValueError(
            f"{finding} Check that the files have the same identifiers, build and strand. "
            "Variants whose identifier is a dot go by their position."
        )
    return finding


def _report_doubts(names: Array, alleles: Sequence[tuple[str, str]], is_swapped: Array, is_nameless: Array) -> None:
    if doubtful := [names[k] for k in np.flatnonzero(is_swapped).tolist() if _is_indel(alleles[k])]:
        warn(
            f"X has the alleles of {some(doubtful)} indels in the other order, and their counts are reversed to match. "
            "That is wrong if one file means an insertion and the other a deletion: give each its own identifier."
        )
    if is_nameless.any():
        warn(
            f"{some(names[is_nameless])} variants have neither an identifier nor a position, so they are taken by "
            "their order in the file. Name them to have that checked."
        )


def some(names: Sequence[str] | Array) -> str:
    return f"{len(names):,} ({', '.join(map(repr, names[:5]))}{', ...' * (len(names) > 5)})"
