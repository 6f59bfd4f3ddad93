import codecs
import gzip
import json

from tests.tracking.calls import REQUESTS, answer, create, path, read, refusal, update
from tests.web.marks import on_one_store

MESSAGE = "Sauvegarde terminée à Besançon"
DOCUMENT = json.dumps({"display_message": MESSAGE}, ensure_ascii=False, indent=2).replace("\n", "\r\n")


def nested(depth):
    return b'{"body":' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"


@on_one_store
async def test_body_is_json_whatever_its_content_type(api):
    for kind in ("application/x-www-form-urlencoded", "text/plain", "multipart/form-data", "nonsense", ""):
        reply = await api.post(REQUESTS, data=DOCUMENT.encode(), headers={"Content-Type": kind})
        assert answer(reply, 201)["display_message"] == MESSAGE
        assert reply.headers["Content-Type"].startswith("application/json")


@on_one_store
async def test_body_is_read_in_the_encoding_that_it_shows_or_declares(api):
    for mark, encoding, charset in (
        (codecs.BOM_UTF8, "utf-8", ""),
        (codecs.BOM_UTF8, "utf-8", "; charset=utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le", ""),
        (codecs.BOM_UTF16_BE, "utf-16-be", ""),
        (codecs.BOM_UTF16_LE, "utf-16-le", "; charset=utf-8"),
        (b"", "utf-16-le", ""),
        (b"", "utf-16-be", ""),
        (b"", "utf-16-be", "; charset=utf-16"),
        (b"", "latin-1", "; charset=ISO-8859-1"),
        (b"", "cp1252", '; charset="windows-1252"'),
    ):
        headers = {"Content-Type": "application/json" + charset}
        reply = await api.post(REQUESTS, data=mark + DOCUMENT.encode(encoding), headers=headers)
        assert reply.json.get("display_message") == MESSAGE, (mark, encoding, charset, reply)


@on_one_store
async def test_encoding_is_never_guessed(api):
    refusal(await api.post(REQUESTS, data=DOCUMENT.encode("cp1252")), naming="charset")
    for charset in ("klingon", "base64", "idna", "undefined"):
        headers = {"Content-Type": f"application/json; charset={charset}"}
        refusal(await api.post(REQUESTS, data=DOCUMENT.encode(), headers=headers), naming="charset")


@on_one_store
async def test_body_that_is_not_a_strict_json_object_is_refused(api):
    record = await create(api)
    values = (b"NaN", b"Infinity", b"-Infinity", b"1e999", rb'"\ud800"', rb'{"\udc00": 1}', b'"\xed\xa0\x80"', b"01")
    bodies = (b"", b" ", b"{", b"[]", b"null", b'"{}"', b"{} {}", b"{'state': 1}", b'{"state": 1,}', b"state=1")
    for body in (*bodies, *(b'{"body": %s}' % value for value in values)):
        refusal(await api.post(REQUESTS, data=body))
        refusal(await api.put(path(record), data=body))


async def test_integers_stay_exact_up_to_four_thousand_digits(api):
    numbers = [2**53 + 1, 2**64, -(2**63) - 1, 10**4000 - 1, 1 - 10**4000]
    record = await update(api, await create(api, body=numbers), data={"n": numbers})
    record = await read(api, record)
    assert record["body"] == record["data"]["n"] == numbers
    for digits in (4001, 100_000):
        refusal(await api.post(REQUESTS, data=b'{"body": %s}' % (b"9" * digits)), naming="4,000")


@on_one_store
async def test_limit_on_digits_counts_only_the_whole_part_of_a_number(api):
    digits = "1234567890" * 400 + "1"
    sent = f'{{"body": ["é{digits}", "\\"{digits}", 0.{digits}]}}'
    stored = answer(await api.post(REQUESTS, data=sent.encode()), 201)
    assert stored["body"] == [f"é{digits}", f'"{digits}', 0.12345678901234568]
    for number in (digits, f"-{digits}", f"{digits}.5"):
        refusal(await api.post(REQUESTS, data=f'{{"body": ["é\\\\", {number}]}}'.encode()), naming="4,000")


@on_one_store
async def test_nesting_stops_at_sixty_four(api):
    assert (await api.post(REQUESTS, data=nested(64))).status == 201
    for depth in (65, 100_000):
        refusal(await api.post(REQUESTS, data=nested(depth)), 400, "limit_exceeded", naming="64")
        refusal(await api.post(REQUESTS, json={"data": nested(depth + 1).decode()}), naming="64")
    await create(api, body="[" * 100)


@on_one_store
async def test_size_limit_holds_for_a_chunked_or_compressed_body(api):
    body = json.dumps({"body": "x" * 1024 * 1024}).encode()

    async def chunks():
        yield body

    refusal(await api.post(REQUESTS, data=chunks()), 413)
    refusal(await api.post(REQUESTS, data=gzip.compress(body), headers={"Content-Encoding": "gzip"}), 413)


@on_one_store
async def test_body_that_cannot_be_decompressed_is_bad_input(api):
    assert (await api.post(REQUESTS, data=b'{"state": 1}', headers={"Content-Encoding": "gzip"})).status == 400
