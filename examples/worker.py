"""A worker for the queue `checksums`: it hashes each job's `data.text`, slowly, with the job's secret as the key."""

import hashlib
import hmac
import logging
import time

from activity_service.client import Client, GiveUp, Job


def checksum(job: Job) -> dict[str, str]:
    text = job.request.data.get("text")
    if not isinstance(text, str):
        raise GiveUp("data.text is missing, and no other attempt would find it.")
    digest = hmac.new(str(job.secrets.get("key", "")).encode(), digestmod=hashlib.sha256)
    lines = text.splitlines(keepends=True)
    for number, line in enumerate(lines):
        job.progress(100 * number / len(lines), f"Line {number + 1} of {len(lines)}")  # Raises if it was canceled.
        digest.update(line.encode())
        time.sleep(0.5)
    return {"sha256": digest.hexdigest()}


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO)
    with Client() as client:
        client.work("checksums", checksum, concurrency=2)
