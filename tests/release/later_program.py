"""A program that uses what the client gained in 1.1. It calls ACTIVITY_URL, and its argument is a receiver's URL."""

import sys

import pytest

from activity_service import client as errors
from activity_service.client import Client


def wait_in_line(client):
    entity = {"exclusive": "server", "data": {"server": "db1"}}
    holder, waiter = client.create_many([entity, entity], on_conflict="wait")
    assert [each.status for each in client.line(holder.uuid)] == ["waiting", "blocked"]
    (refused,) = client.create_many([entity])
    assert isinstance(refused.error, errors.EntityBusy)
    for each in (holder, waiter):
        client.cancel(each.uuid)
    with client.track(on_conflict="wait", wait=30, **entity) as tracked:
        assert tracked.request.status == "running"


def fail_and_retry(client):
    queued = client.create(queue="mail", max_attempts=1)
    with pytest.raises(errors.NotRetryable):
        client.retry(queued.uuid)
    (job,) = client.claim("mail", worker="mail1")
    job.release()
    assert [(each["worker"], each["end"]) for each in client.attempts(queued.uuid)] == [("mail1", "released")]
    assert [each.uuid for each in client.find(queue="mail", outcome="failed")] == [queued.uuid]

    assert client.pause("mail")["paused"]
    retry = client.retry(queued.uuid)
    assert (retry.retry_of, client.claim("mail"), client.queue("mail")["ready"]) == (queued.uuid, [], 1)
    assert not client.resume("mail")["paused"]
    assert "mail" in client.queues()


def notify(client, url):
    first = client.put_webhook("ops", url=url, query={"job": "backup"})["secret"]
    assert client.rotate_webhook("ops")["secret"] != first
    assert client.test_webhook("ops")["status"] == "delivered"
    assert (list(client.deliveries("ops")), client.delivery_gaps("ops")) == ([], [])
    assert list(client.webhooks()) == [client.webhook("ops")]
    client.delete_webhook("ops")

    assert client.put_monitor("leap", query={"job": "backup"}, schedule="0 0 29 2 *")["status"] == "new"
    assert list(client.monitors()) == [client.monitor("leap")]
    client.delete_monitor("leap")
    assert list(client.webhooks()) == list(client.monitors()) == []


if __name__ == "__main__":
    with Client() as blocking:
        wait_in_line(blocking)
        fail_and_retry(blocking)
        notify(blocking, sys.argv[1])
