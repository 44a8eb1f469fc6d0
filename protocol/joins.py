"""How a site joins a masked study: with a fresh key, signed, that every other site checks."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated

from cryptography.hazmat.primitives.asymmetric import x25519
from pydantic import Field

from protocol.errors import Rejected
from protocol.identity import Card, Signed
from protocol.messages import Charter
from protocol.roster import Roster
from protocol.study import MOST_SITES, MinCell
from protocol.wire import Bytes, Fingerprint, Hash, Model, Name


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
        shared_secret(new_mask_secret(), key)  # Fails for a key that would give a known secret.
    except (Rejected, ValueError):
        raise Rejected("bad-peers") from None


def open_joins(
    joins: Sequence[Signed], study: str, charter: Charter, roster: Roster
) -> dict[str, Join]:
    if len(joins) != len(charter.sites):
        raise Rejected("bad-peers")
    pairs = zip(joins, charter.sites, strict=True)
    return {site: open_join(signed, study, site, roster) for signed, site in pairs}


def shared_secret(secret: bytes, public: bytes) -> bytes:
    private = x25519.X25519PrivateKey.from_private_bytes(secret)
    return private.exchange(x25519.X25519PublicKey.from_public_bytes(public))
