"""Which surfaces a history lacks, and which stored fit each would replace."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from jaxstein.base.messages import Refusal
from jaxstein.market.part import are_other_names
from jaxstein.store.formats import Record
from jaxstein.store.identity import Item
from jaxstein.store.records import name_of

# On one date, forwards that differ by more than this share are another underlying's.
_OTHER_FORWARD = 0.1
# A correction keeps at least this share of the quotes.
_WHOLE = 0.9


def slots_of(items: Sequence[Item], keys: Sequence[str], fits: Mapping[str, Record]) -> list[str]:
    """For each item: the slot that holds its fit, or else the one that it corrects, or else a new one."""
    by_key = defaultdict(list)
    for slot, record in sorted(fits.items()):
        by_key[record["journal"]["key"]].append(slot)

    def may_be_of(item: Item, slot: str) -> bool:
        return not are_other_names(fits[slot].get("underlying"), item.underlying)

    slots = []
    for item, key in zip(items, keys, strict=True):
        slots.append(slot := next((slot for slot in by_key[key] if may_be_of(item, slot)), ""))
        by_key[key] = [other for other in by_key[key] if other != slot]

    unclaimed, new = (
        defaultdict[str | None, list[str]](list),
        defaultdict[tuple[str | None, str], list[int]](list),
    )
    for slot in sorted(fits.keys() - set(slots)):
        unclaimed[fits[slot]["quote_date"]].append(slot)
    for position in (position for position, slot in enumerate(slots) if not slot):
        new[items[position].quote_date, items[position].underlying].append(position)
    taken = set(fits)
    for (date, _), positions in new.items():
        own = [slot for slot in unclaimed[date] if may_be_of(items[positions[0]], slot)]
        # Corrected quotes replace the fit from the same file, or the only one of their underlying and date.
        is_only = date is not None and len(positions) == len(own) == 1
        for position in positions:
            source = items[position].source
            if corrected := [slot for slot in own if is_only or fits[slot]["source"] == source]:
                _check_underlying(items[position], fits[corrected[0]])
                unclaimed[date].remove(slot := own.pop(own.index(corrected[0])))
            else:
                slot = keys[position]
                while slot in taken:
                    slot += "+"
            slots[position] = slot
            taken.add(slot)
    return slots


def _check_underlying(item: Item, stored: Record) -> None:
    """Where names do not tell, the forwards do."""
    if (
        are_other_names(stored.get("underlying"), item.underlying) is not None
        or not stored["converged"]
        or isinstance(item.surface, str)
    ):
        return
    maturity, _, forward, _ = item.surface.live_quotes()
    first = stored["maturities"][0]
    own = forward[np.abs(maturity - first["maturity"]).argmin()] if len(forward) else first["forward"]
    if abs(own / first["forward"] - 1) > _OTHER_FORWARD:
        raise Refusal(
            f"the history's fit of {name_of(stored)} has the forward {first['forward']:.6g}, and these quotes {own:.6g}: "
            "for another underlying, name it in a column or choose another folder. "
            "To replace that fit all the same, delete its line from fits.jsonl"
        )


def missing_quotes(item: Item, stored: Record | None) -> str | None:
    """Why these quotes look like a cut copy of those that a converged fit had."""
    if stored is None or not stored["converged"] or isinstance(item.surface, str):
        return None
    maturity = item.surface.live_quotes()[0]
    now, then = (len(maturity), len(np.unique(maturity))), (stored["quotes_used"], len(stored["maturities"]))
    if now[0] >= _WHOLE * then[0] and (now[1] >= then[1] or now[0] >= then[0]):
        return None
    return (
        "it has {} quotes of {} expiries, where the history has {} of {}, so the file may be cut short. ".format(
            *now, *then
        )
        + "If it is not, delete that line from fits.jsonl"
    )
