"""What a wrapper counts."""

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.calls = self._counter("calls", "Calls, by how they were handled.", "handling")
        self.polls = self._counter("polls", "Polls, by what came of them.", "result")
        self.cancels = self._counter("cancels", "Tries to cancel a task, by what came of them.", "result")
        self.callbacks = self._counter("callbacks", "Callbacks, by what came of them.", "result")
        self.refusals = self._counter("login_failures", "Polls that were refused, or had no token.", "cause")
        self.following = Gauge("activity_wrapper_following", "Tasks in hand.", registry=self.registry)
        for handling in ("passed", "tracked", "untracked", "refused"):
            self.calls.labels(handling)
        for cause in ("refused", "no_token"):
            self.refusals.labels(cause)

    def _counter(self, name: str, meaning: str, label: str) -> Counter:
        return Counter(f"activity_wrapper_{name}", meaning, [label], registry=self.registry)
