"""Signatures, checked with the Standard Webhooks library."""

import time

import pytest
from standardwebhooks import Webhook, WebhookVerificationError


def test_a_receivers_library_accepts_the_signature_and_no_other_body(gateway, provider):
    url = f"http://127.0.0.1:{provider.server_port}/hook"
    verifier = Webhook(gateway.api("POST", "/webhooks", {"url": url})["secret"])
    gateway.api("PUT", "/prompts/greet/labels/staging", {"version": 1, "reason": "Prêt 🙂"})
    deadline = time.monotonic() + 30
    while not provider.seen and time.monotonic() < deadline:
        time.sleep(0.01)

    headers, body = provider.seen[0]
    event = verifier.verify(body, dict(headers))
    assert (event["type"], event["data"]["details"]["reason"]) == ("label.created", "Prêt 🙂")
    with pytest.raises(WebhookVerificationError):
        verifier.verify(body.replace(b"staging", b"stagin9"), dict(headers))
