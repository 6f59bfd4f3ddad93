"""The alert rules, run by Prometheus's own promtool."""

import os
import re
import shutil
import subprocess

import pytest
import yaml

from tests.support.machine import CHECKOUT

FILE = CHECKOUT / "deploy" / "alerts.yaml"
RULES = {rule["alert"]: rule for rule in yaml.safe_load(FILE.read_text())["groups"][0]["rules"]}
ENDED = "activity_requests_ended_total"

# For each alert: series by the minute, and the labels and summary of all that fire at the end.
CASES = {
    "ActivityInstanceDown": (
        {'up{job="activity-service",instance="a"}': "0x30", 'up{job="activity-service",instance="b"}': "1x28 0 0"},
        [({"job": "activity-service", "instance": "a"}, "a does not answer.")],
    ),
    "ActivityCallsFailing": (
        {
            'activity_http_calls_total{instance="a",status="503"}': "0+10x30",
            'activity_http_calls_total{instance="a",status="200"}': "0+90x30",
            'activity_http_calls_total{instance="b",status="503"}': "0+1x30",
            'activity_http_calls_total{instance="b",status="404"}': "0+99x30",
        },
        [({"instance": "a"}, "a fails over 5% of its calls.")],
    ),
    "ActivityNoFollower": (
        {"activity_follower_shards": "16x20 0x10"},
        [({}, "No instance runs deadlines, schedules and the other background work.")],
    ),
    "ActivityFollowerBehind": (
        {
            'activity_follower_lag_seconds{duty="journal"}': "7x30",
            'activity_follower_lag_seconds{duty="feeds"}': "0+60x30",
        },
        [({"duty": "feeds"}, "The background work for feeds is over two minutes behind.")],
    ),
    "ActivityClockWrong": (
        {"activity_clock_difference_seconds": "0x30", "activity_clock_faults_total": "0x25 1x5"},
        [({}, "The clock of an instance is wrong, or was.")],
    ),
    "ActivityRequestsFailing": (
        {
            ENDED + '{queue="",outcome="failed"}': "0x25 1x5",
            ENDED + '{queue="new",outcome="failed"}': "_x25 1x5",
            ENDED + '{queue="mended",outcome="failed"}': "9x30",
            ENDED + '{queue="fine",outcome="succeeded"}': "0+5x30",
        },
        [({}, "Requests failed."), ({"queue": "new"}, "Requests failed in the queue new.")],
    ),
    "ActivityQueueStuck": (
        {
            'activity_queue_oldest_ready_seconds{queue="stuck"}': "0+60x30",
            'activity_queue_oldest_ready_seconds{queue="paused"}': "0+60x30",
            'activity_queue_oldest_ready_seconds{queue="busy"}': "100x30",
            'activity_queue_paused{queue="paused"}': "1x30",
            'activity_queue_paused{queue="stuck"}': "0x30",
        },
        [({"queue": "stuck"}, "A job in the queue stuck has waited over 15 minutes for a worker.")],
    ),
    "ActivityWebhookBehind": (
        {
            'activity_webhook_backlog{webhook="dead"}': "3x30",
            'activity_webhook_backlog{webhook="busy"}': "3x30",
            'activity_webhook_backlog{webhook="idle"}': "0x30",
            'activity_webhook_tries_total{webhook="busy",result="delivered"}': "0+5x30",
            'activity_webhook_tries_total{webhook="dead",result="retrying"}': "0+5x30",
        },
        [({"webhook": "dead"}, "The webhook dead has deliveries pending, and none gets through.")],
    ),
    "ActivityQueueLeftPaused": (
        {
            'activity_queue_paused{namespace="pay",queue="a"}': "1x1500",
            'activity_queue_paused{queue="b"}': "0x1000 1x500",
        },
        [({"namespace": "pay", "queue": "a"}, "The queue a has been paused for a day (in pay).")],
    ),
}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("promtool") and not os.environ.get("CI"), reason="promtool is not installed")
@pytest.mark.parametrize("name", RULES)
def test_alert_fires_for_what_is_wrong_and_nothing_else(name, tmp_path):
    series, firing = CASES[name]
    expected = [
        {"exp_labels": labels | RULES[name]["labels"], "exp_annotations": {"summary": summary}}
        for labels, summary in firing
    ]
    end = "25h" if RULES[name].get("for") == "24h" else "30m"
    case = {
        "interval": "1m",
        "input_series": [{"series": each, "values": values} for each, values in series.items()],
        "alert_rule_test": [{"eval_time": end, "alertname": name, "exp_alerts": expected}],
    }
    (tmp_path / "case.yaml").write_text(yaml.safe_dump({"rule_files": [str(FILE)], "tests": [case]}))
    run = subprocess.run(["promtool", "test", "rules", tmp_path / "case.yaml"], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


async def test_rules_use_only_metrics_that_the_service_has_and_the_manual_explains_each(api):
    served = set(re.findall(r"^# TYPE (\w+)", (await api.get("/metrics")).text, re.MULTILINE))
    assert set(re.findall(r"activity_\w+", FILE.read_text())) <= served
    manual = (CHECKOUT / "docs" / "guides" / "production.md").read_text()
    assert [name for name in RULES if name not in manual] == []
