"""Messages for people, to a real mail server and to a chat's HTTP endpoint."""

import asyncio
import email
import email.policy
import re

import apprise
import psutil
import pytest
from aiohttp import web
from aiosmtpd.controller import Controller

from activity_service.notifications import messenger
from activity_service.notifications.deliveries import Delivery, Summary, delivery_id
from activity_service.notifications.messages import digest, inert
from activity_service.notifications.networks import DENIED
from activity_service.notifications.webhooks import Webhook
from tests.notifications.receivers import QUICK, deliveries, fail, hang, settled, subscribe, try_out
from tests.support.machine import free_port
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import answer, refusal
from tests.web.marks import on_one_store

HOSTILE = "x\r\nBcc: eve@evil.example <!channel> @all [a](https://evil.example) <b>www.evil.example</b> &#64;here"


class Mailbox(list):
    async def handle_RCPT(self, server, session, envelope, address, options):
        if address.startswith("nobody@"):
            return "550 No such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        self.append((envelope.rcpt_tos, email.message_from_bytes(envelope.content, policy=email.policy.default)))
        return "250 OK"


@pytest.fixture
def mail():
    mailbox = Mailbox()
    server = Controller(mailbox, hostname="127.0.0.1", port=free_port())
    server.start()
    mailbox.url = f"mailto://127.0.0.1:{server.port}?from=activity@example.org&to=ops@example.org"
    yield mailbox
    server.stop()


def chat(receiver):
    return f"mmost://127.0.0.1:{receiver.port}/t0ps3cret"


async def test_mail_names_the_failure_and_links_to_its_page_and_to_nothing_else(serve, mail):
    api = await serve(public_url="https://activity.example", **QUICK)
    await subscribe(api, notify=mail.url)
    failed = await fail(api, HOSTILE, data={"indices": ["job"], "job": HOSTILE})
    ((recipients, message),) = await eventually(lambda: mail, 30)
    assert recipients == ["ops@example.org"] and message["Bcc"] is None
    assert message["Subject"].startswith("Failed: job=x Bcc: eve")
    for part in (part.get_content() for part in message.walk() if not part.is_multipart()):
        assert re.findall(r"https?://[^\s<]+", part) == [f"https://activity.example/#/requests/{failed['uuid']}"]
        assert not re.search(r"evil\.example|@|<b>|<!channel", part)


async def test_burst_becomes_one_message_a_minute_even_through_a_restart(serve, receiver):
    clock = ShiftedClock()
    api = await serve(clock=clock, **QUICK)
    await subscribe(api, notify=chat(receiver))
    await fail(api, HOSTILE)
    await settled(api)
    await asyncio.gather(*(fail(api) for _ in range(250)))
    await api.stop()
    api = await serve(clock=clock, **QUICK)
    await subscribe(api, "later", notify=chat(receiver), query="queue=q")
    await fail(api, queue="q")
    await settled(api, name="later")
    assert [each["status"] for each in await deliveries(api)] == ["pending"] * 251 + ["delivered"]

    await api.stop()
    clock.advance(60)
    await settled(await serve(clock=clock, **QUICK), 252)
    first, _, gathered = (each.json["text"] for each in receiver.received)
    assert inert(HOSTILE, 300) in first
    assert gathered.startswith("251 requests failed") and "And 246 more" in gathered
    assert gathered.count("/#/requests/") == 5


@on_one_store
async def test_message_that_is_refused_is_tried_again(serve, receiver):
    clock = ShiftedClock()
    api = await serve(clock=clock, webhook_retries="0", **QUICK)
    receiver.replies = [403, 500]
    await subscribe(api, notify=chat(receiver))
    assert (await try_out(api))["last_error"] == "Mattermost did not take the message. It answered 403."
    await fail(api, "error=404 timed out")
    (refused,) = await settled(api, until=lambda each: each["attempts"])
    assert refused["last_error"] == "Mattermost did not take the message. It answered 500."
    clock.advance(60)
    assert [(each["status"], each["attempts"]) for each in await settled(api)] == [("delivered", 2)]


async def test_message_that_reaches_only_some_recipients_still_uses_up_the_minute(serve, mail, receiver):
    api = await serve(webhook_retries="0,0,0", **QUICK)
    await subscribe(api, notify=f"{mail.url},nobody@example.org")
    await fail(api)
    await settled(api, until=lambda each: each["attempts"])
    await subscribe(api, "later", notify=chat(receiver))
    await fail(api)
    await settled(api, name="later")
    assert [each["attempts"] for each in await settled(api, 2, until=bool)] == [0, 1]
    assert [recipients for recipients, _ in mail] == [["ops@example.org"]]


@on_one_store
async def test_message_is_cut_to_what_its_service_takes(serve, receiver):
    quiet = await serve(followers=False, **QUICK)
    await subscribe(quiet, notify=f"rocket://web/hook@127.0.0.1:{receiver.port}")
    for _ in range(7):
        await fail(quiet, "x" * 300)
    await settled(quiet, 7, until=bool)
    await settled(await serve(**QUICK), 7)
    (text,) = (each.json["text"] for each in receiver.received)
    assert len(text) <= 1000 and "7 requests failed" in text and "xxx" in text and "/failures" in text


@pytest.mark.parametrize("count", [1, 5, 9000])
@pytest.mark.parametrize(
    ("url", "most"),
    [
        (f"discord://{'1' * 18}/{'t' * 64}", 2000),
        (f"pover://{'u' * 30}@{'t' * 30}", 1024),
        (f"twilio://AC{'a' * 32}:{'b' * 32}@15550100000/15550100001", 160),
        ("kodi://127.0.0.1", 32768),
    ],
    ids=["discord", "pushover", "text message", "two lines"],
)
def test_every_form_of_a_message_keeps_its_count_and_link(url, most, count):
    """Nothing is sent: Apprise only says what each service takes."""
    request = Summary("0" * 36, 1, error={"message": "é<_" * 100})
    delivery = Delivery(
        webhook="w", id=delivery_id("w", "e", 1), type="request.failed", request=request, stamp=1, due=1
    )
    forms = digest({"request.failed": count}, [(delivery, "n" * 200)] * min(count, 5), "https://activity.example")
    target = apprise.Apprise.instantiate(url)
    sent = messenger.fitted(target, forms)
    assert len(f"{sent['title']}\r\n{sent['body']}") <= most
    kept = "\n".join(sent["body"].splitlines()[: target.body_max_line_count or None])
    assert "https://activity.example/#/" in kept.replace("\\", "")
    assert count == 1 or f"{count:,} requests failed" in sent["title"] + kept


@on_one_store
async def test_chats_that_hang_share_one_process_and_hold_up_no_other(serve, listen):
    api, hanging, healthy = await serve(webhook_timeout=200, **QUICK), await listen(), await listen()
    hanging.replies = [hang] * 40
    await asyncio.gather(*(subscribe(api, number, notify=chat(hanging) + "?rto=1000") for number in range(40)))
    await fail(api)
    await hanging.got(40)
    await subscribe(api, notify=chat(healthy))
    await fail(api)
    assert [each["status"] for each in await settled(api)] == ["delivered"]
    children = {each: each.as_dict(["cmdline"])["cmdline"] or () for each in psutil.Process().children()}
    (process,) = (each for each, command in children.items() if messenger.__name__ in command)
    assert process.memory_info().rss < 128 * 2**20


@on_one_store
async def test_chats_that_have_failed_leave_room_for_the_others(serve, listen):
    clock, broken, healthy = ShiftedClock(), await listen(), await listen()
    api = await serve(clock=clock, memory_budget=16, webhook_retries="0", webhook_timeout=200, **QUICK)
    broken.replies = [500] * 10 + [hang] * 10
    await asyncio.gather(*(subscribe(api, number, notify=chat(broken) + "?rto=1000") for number in range(10)))
    await fail(api)
    for number in range(10):
        await settled(api, name=number, until=lambda each: each["attempts"])
    clock.advance(60)
    await broken.got(10 + 4)
    await subscribe(api, notify=chat(healthy))
    await fail(api)
    assert [each["status"] for each in await settled(api)] == ["delivered"]
    assert len(broken.received) == 10 + 4


@on_one_store
async def test_chat_that_hangs_or_floods_is_cut_off_while_another_message_is_under_way(api, listen):
    digests, slow, bad, flooded = api.service.notifications.digests, await listen(), await listen(), []
    forms, released = [("Title", "Body", "info")], asyncio.Event()

    async def held(request):
        await released.wait()
        return web.Response()

    async def silent(request):
        await eventually(lambda: request.transport is None, 60)
        released.set()
        return web.Response()

    async def flood(request):
        response = web.StreamResponse()
        await response.prepare(request)
        while len(flooded) < 1000:
            await response.write(bytes(2**20))
            flooded.append(1)

    slow.replies, bad.replies = [held], [flood, silent]
    under_way = asyncio.create_task(digests.tell(chat(slow) + "?rto=1000", forms, 200))
    await slow.got()
    assert (await digests.tell(chat(bad), forms, 200)).error and len(flooded) < 50
    assert (await digests.tell(chat(bad) + "?rto=1000", forms, 3)).error == messenger.NO_ANSWER
    assert (await under_way).error is None


@on_one_store
async def test_second_url_is_refused_and_never_sent_to_the_first(api, listen):
    first, second = await listen(), await listen()
    for between in (",", " ", "; "):
        both = chat(first) + between + chat(second)
        refusal(await api.put("/v1/webhooks/ops", json={"notify": both}), naming="more than one URL")
    await api.service.notifications.webhooks.put(Webhook(name="ops", notify=both, events=()))  # As 1.1 took it.
    assert (await try_out(api))["last_error"] == messenger.SEVERAL
    assert first.received == second.received == []


@on_one_store
async def test_url_is_kept_secret_and_a_chat_that_hangs_is_given_up_on(serve, receiver):
    api = await serve(followers=False, webhook_timeout=0.1)
    assert (
        "s3cret"
        not in refusal(await api.put("/v1/webhooks/ops", json={"notify": "nope://s3cret"}), naming="notify")["detail"]
    )
    made = await subscribe(api, notify=chat(receiver) + "?rto=1000")
    assert (made["url"], made["channel"]) == (None, "mmost")
    await subscribe(api, status=200, **answer(await api.get("/v1/webhooks/ops")))
    receiver.replies = [hang]
    went = await try_out(api)
    assert (went["status"], went["last_error"]) == ("failed", "No answer came in time.")
    assert "s3cret" not in f"{made} {(await api.get('/v1/webhooks')).text}"


@on_one_store
async def test_denied_networks_hold_for_messages_too(serve, receiver, mail):
    api = await serve(followers=False, webhook_deny="127.0.0.1")
    for name, url in (("chat", chat(receiver)), ("mail", mail.url)):
        await subscribe(api, name, notify=url)
        assert (await try_out(api, name))["last_error"] == DENIED
    assert receiver.received == mail == []


@pytest.mark.parametrize("text", [HOSTILE, "10.0.0.1/x", "a\u202eb\u2028c", "mailto:a", "evil\u3002com", "```x```"])
def test_users_text_has_no_line_break_markup_link_or_mention(text):
    assert not re.search(r"[\r\n<>\[\]@`\u202e\u2028\u3002]|://|mailto:|\w\.[a-z]|\d\.\d+\.\d+\.\d|&#", inert(text))


@pytest.mark.parametrize(
    ("text", "markup"),
    [
        *(("a _i_ b", "_"), ("a__u__b", "_"), ("~s~", "~"), ("||x||", "[|]"), ("# h", "#"), ("in #general", "#")),
        *(("- item", "-"), ("+ item", "[+]"), ("===", "^="), ("1. item", r"\."), ("1] item", r"\)")),
        *(("$x$", r"\$.*\$"), ("a :fire: b", ":fire:"), (":100:", ":100:")),
    ],
)
def test_text_stays_text(text, markup):
    assert not re.search(markup, inert(text))
    assert len(inert(text)) == len(text) and re.findall("[a-z0-9]", inert(text)) == re.findall("[a-z0-9]", text)


def test_plain_words_are_left_alone():
    assert inert("KeyError: 'address' after 1.5 s in send_mail") == "KeyError: 'address' after 1.5 s in send_mail"
