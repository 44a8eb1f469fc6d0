"""Pairwise masks, which hide each site's sums and cancel in the total.

Every pair of sites derives a stream from fresh X25519 keys; the site whose name sorts first adds
it and the other subtracts it. The stream is bound to the study's hash (which fixes the roster and
the sites), the round, and the exact request. Sites that were shown different things therefore
produce masks that do not cancel.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Annotated

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import x25519
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from pydantic import Field

from protocol import fixedpoint
from protocol.errors import Rejected
from protocol.identity import Card, Signed
from protocol.messages import Charter, Message
from protocol.roster import Roster
from protocol.rounds import Masked, RiskSets, SiteSums, Values
from protocol.study import MOST_SITES, MinCell
from protocol.wire import Array, Bytes, Fingerprint, Hash, Model, Name, frame


class Cover(Model):
    """A site's word that it passes `rare_category` and `dominance` unaided, has `min_cell` or
    more events, and has that many in each of these categories."""

    min_cell: MinCell
    categories: Annotated[tuple[str, ...], Field(max_length=1000)]


class Join(Model):
    study: Hash
    site: Name
    card: Fingerprint
    mask_key: Bytes
    cover: Cover | None


class MasksRemainError(ValueError):
    """The masks did not cancel."""


def new_mask_secret() -> bytes:
    return x25519.X25519PrivateKey.generate().private_bytes_raw()


def mask_key(secret: bytes) -> bytes:
    return x25519.X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


def open_join(signed: Signed, study: str, site: str, roster: Roster) -> Join:
    """Check a join against our own roster. A card that has since been rotated still counts."""
    join = signed.unverified(Join)
    if (join.study, join.site) != (study, site) or site not in roster.active:
        raise Rejected("bad-peers")
    if join.card not in roster.keys_of(site):
        raise Rejected("bad-peers")
    _check_signed(roster.cards[join.card], signed, join.mask_key)
    return join


@lru_cache(maxsize=MOST_SITES)
def _check_signed(card: Card, signed: Signed, key: bytes) -> None:
    """A join is opened several times in each round. This much of it needs no roster."""
    try:
        card.verify(signed.signature, "join", signed.payload.encode())
        _shared_secret(new_mask_secret(), key)  # Fails for a key that would give a known secret.
    except (Rejected, ValueError):
        raise Rejected("bad-peers") from None


def open_joins(
    joins: Sequence[Signed], study: str, charter: Charter, roster: Roster
) -> dict[str, Join]:
    if len(joins) != len(charter.sites):
        raise Rejected("bad-peers")
    pairs = zip(joins, charter.sites, strict=True)
    return {site: open_join(signed, study, site, roster) for signed, site in pairs}


def _shared_secret(secret: bytes, public: bytes) -> bytes:
    private = x25519.X25519PrivateKey.from_private_bytes(secret)
    return private.exchange(x25519.X25519PublicKey.from_public_bytes(public))


def _flatten(values: Values) -> Array:
    """One vector, ending in a zero by which the coordinator sees that the masks cancelled."""
    if isinstance(values, RiskSets):
        return np.concatenate([values.counts, values.sums.ravel(), [0.0]])
    if not isinstance(values, SiteSums):
        raise TypeError("only sums can be masked")
    diagonal = np.concatenate([np.diag(values.a), np.diag(values.b)])
    if np.any((diagonal > 0) & (diagonal < fixedpoint.SMALLEST_EXACT)):
        raise fixedpoint.OutOfRangeError
    counts = [values.patients]
    for count in (values.events, values.dropped):
        counts += [count or 0, count is None]
    return np.concatenate([counts, values.a.ravel(), values.d, values.b.ravel(), [0.0]])


def check_encodable(values: Values) -> None:
    if not np.all(np.abs(_flatten(values)) < fixedpoint.LARGEST):
        raise fixedpoint.OutOfRangeError


def masked_size(terms: int, grid: int | None) -> int:
    """Bytes in masked risk sets on a grid of this length or, with None, in masked sums."""
    count = 5 + terms + 2 * terms**2 if grid is None else grid * (1 + terms)
    return (count + 1) * fixedpoint.WIDTH


def mask(values: Values, request: Message, secret: bytes, joins: Mapping[str, Join]) -> Masked:
    header = request.header
    limbs = fixedpoint.encode(_flatten(values))
    zeros = bytes(len(limbs) * fixedpoint.WIDTH)
    for peer, join in joins.items():
        if peer == header.recipient:
            continue
        pair = sorted((peer, header.recipient))
        bound = ("disah/1/mask", header.study, str(header.round), request.body_sha256, *pair)
        derivation = HKDF(hashes.SHA256(), 32, salt=None, info=frame(*map(str.encode, bound)))
        key = derivation.derive(_shared_secret(secret, join.mask_key))
        # The key makes this one stream only, so the counter can start at zero.
        stream = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor().update(zeros)
        if header.recipient < peer:
            limbs += fixedpoint.from_bytes(stream)
        else:
            limbs -= fixedpoint.from_bytes(stream)
    return Masked(data=fixedpoint.to_bytes(limbs))


def add(answers: Iterable[Masked]) -> Array:
    remaining = iter(answers)
    total = fixedpoint.from_bytes(next(remaining).data).astype(np.int64)
    for answer in remaining:
        total += fixedpoint.from_bytes(answer.data)
    return fixedpoint.decode(total)


def unmask(answers: Iterable[Masked], terms: int, grid: int | None) -> SiteSums | RiskSets:
    """The total over all sites."""
    total = add(answers)
    if total[-1] != 0:
        raise MasksRemainError
    values: SiteSums | RiskSets
    try:
        if grid is not None:
            values = RiskSets(counts=total[:grid], sums=total[grid:-1].reshape(grid, terms))
        else:
            patients, events, events_withheld, dropped, dropped_withheld = map(int, total[:5])
            a, d, b = np.split(total[5:-1], [terms**2, terms**2 + terms])
            values = SiteSums(
                patients=patients,
                events=None if events_withheld else events,
                dropped=None if dropped_withheld else dropped,
                a=a.reshape(terms, terms),
                d=d,
                b=b.reshape(terms, terms),
            )
        values.check(terms, grid)
    except (Rejected, ValueError):
        raise MasksRemainError from None
    return values
