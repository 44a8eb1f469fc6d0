"""Pairwise masks, which hide each site's sums and cancel in the total.

Every pair of sites derives a stream from fresh X25519 keys; the site whose name sorts first adds
it and the other subtracts it. The stream is bound to the study's hash (which fixes the roster and
the sites), the round, and the exact request. Sites that were shown different things therefore
produce masks that do not cancel.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from numpy.typing import NDArray

from protocol import fixedpoint, packing
from protocol.errors import Rejected
from protocol.joins import Join, shared_secret
from protocol.messages import Charter, Message
from protocol.packing import Layout
from protocol.rounds import Masked, Packed, RiskSets, SiteSums, Values
from protocol.study import Study
from protocol.wire import Array, frame

BLOCK = 8192
"""Numbers masked at a time, so that every step stays in the processor's cache."""


class MasksRemainError(ValueError):
    """The masks did not cancel."""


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


def _is_whole(study: Study, grid: int | None) -> NDArray[np.bool_]:
    """The places to pack in risk sets on a grid of this length. With None, in sums: none."""
    terms = len(study.terms)
    if grid is None:
        return np.zeros(5 + terms + 2 * terms**2 + 1, dtype=bool)
    specs = study.covariates.items()
    counted = [spec.type != "number" for name, spec in specs for _ in spec.terms(name)]
    return np.concatenate([np.ones(grid, dtype=bool), np.tile(counted, grid), [False]])


def check_size(answer: Masked | Packed, study: Study, grid: int | None) -> None:
    is_whole = _is_whole(study, grid)
    size, whole = len(is_whole), int(is_whole.sum())
    if isinstance(answer, Masked):
        fits = len(answer.data) == size * fixedpoint.WIDTH
    else:
        sizes = whole * packing.WIDTH, (size - whole) * fixedpoint.WIDTH
        fits = grid is not None and (len(answer.whole), len(answer.data)) == sizes
    if not fits:
        raise Rejected("wrong-shape")


def _streams(
    request: Message, secret: bytes, joins: Mapping[str, Join]
) -> Iterator[tuple[np.ufunc, CipherContext]]:
    """For each peer, whether to add or subtract, and the cipher that turns zeros into masks."""
    header = request.header
    for peer, join in joins.items():
        if peer == header.recipient:
            continue
        pair = sorted((peer, header.recipient))
        bound = ("disah/1/mask", header.study, str(header.round), request.body_sha256, *pair)
        derivation = HKDF(hashes.SHA256(), 32, salt=None, info=frame(*map(str.encode, bound)))
        key = derivation.derive(shared_secret(secret, join.mask_key))
        # The key makes this one stream only, so the counter can start at zero.
        stream = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()
        yield np.add if header.recipient < peer else np.subtract, stream


def mask(
    values: Values, charter: Charter, request: Message, secret: bytes, joins: Mapping[str, Join]
) -> Masked | Packed:
    vector, streams = _flatten(values), list(_streams(request, secret, joins))
    is_whole = np.zeros(len(vector), dtype=bool)
    if isinstance(values, RiskSets) and charter.takes_packed:
        is_whole = _is_whole(charter.study, len(values.counts))
    wholes, wides = [], []
    for start in range(0, len(vector), BLOCK):
        layout = Layout(is_whole[start : start + BLOCK])
        whole, wide = layout.encode(vector[start : start + BLOCK])
        zeros = bytes(layout.size * fixedpoint.WIDTH)
        for apply, stream in streams:
            whole_masks, wide_masks = layout.pack(stream.update(zeros))
            apply(whole, whole_masks, out=whole)
            apply(wide, wide_masks, out=wide)
        wholes.append(packing.to_bytes(whole))
        wides.append(fixedpoint.to_bytes(wide))
    data = b"".join(wides)
    return Packed(whole=b"".join(wholes), data=data) if is_whole.any() else Masked(data=data)


def unmask(
    answers: Iterable[Masked | Packed], study: Study, grid: int | None
) -> SiteSums | RiskSets:
    """The total over all sites."""
    terms, layout = len(study.terms), Layout(_is_whole(study, grid))
    whole, wide = layout.zeros()
    for answer in answers:
        if isinstance(answer, Packed):
            parts = packing.from_bytes(answer.whole), fixedpoint.from_bytes(answer.data)
        else:
            parts = layout.pack(answer.data)
        whole += parts[0]
        wide += parts[1]
    values: SiteSums | RiskSets
    try:
        total = layout.decode(whole, wide)
        if total[-1] != 0:
            raise MasksRemainError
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
