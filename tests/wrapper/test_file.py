import re

import pytest
import yaml
from click.testing import CliRunner

from activity_service.cli.wrap import wrap
from activity_service.wrapper.expressions import Expression, Mistake
from activity_service.wrapper.loading import doubts_about, load
from activity_service.wrapper.presets import PRESETS
from tests.support.machine import CHECKOUT
from tests.wrapper.servers import file_for

UPSTREAM = "http://127.0.0.1:1"
CALLBACK = '{ path = "/hook", token = "a", task_id = "poll.body.id" }'
NO_LOGIN = file_for(UPSTREAM).replace("Authorization", "Accept")


@pytest.fixture
def read(tmp_path):
    def loaded(text):
        (file := tmp_path / "wrapper.toml").write_text(text)
        return load(file, {})

    return loaded


@pytest.mark.parametrize(
    ("key", "value", "told"),
    [
        ("suceeded", '"poll.body"', "Did you mean succeeded?"),
        ("succeeded", None, "it is missing"),
        ("succeeded", '"poll.body.status = 1"', "is not JMESPath"),
        ("succeeded", '"poll.body.status == done"', "put text in 'single quotes'"),
        ("succeeded", '"poll.bdy.status"', "Did you mean body?"),
        ("succeeded", '"also.body.done"', "also is not known here"),
        ("succeeded", '"!poll.body.running"', "like !(poll.body.running)"),
        ("progress", '"percnt(poll.body.a, poll.body.b)"', "Did you mean percent?"),
        ("progress", '"percent(poll.body.a)"', "takes 2 arguments"),
        ("task_id", '"start.headers.Location"', "Write location."),
        ("task_id", "7", "text in quotes"),
        ("data", '{ server = "start.body.server" }', "Begin with call"),
        ("data", '{ server = "call.path.sever" }', "Did you mean server?"),
        ("data", '{ server = "call.headers.authorization" }', "never stored"),
        ("exclusive", '"sever"', "Did you mean server?"),
        ("indices", '"server"', "must be a list"),
        ("keep_headers", '["Cookie"]', "never stored"),
        ("poll", '{ url = "http://127.0.0.1:2/tasks" }', "only the upstream is called"),
        ("poll", '{ url = "/tasks/{task_id" }', "braces don't match"),
        ("poll", '{ url = "/tasks", every = 0 }', "number of seconds"),
        ("cancel", '{ url = "/tasks", method = "DELET" }', "Did you mean DELETE?"),
        ("timeout", "nan", "number of seconds"),
        ("preset", '"azur"', "Did you mean azure?"),
        ("message", '"${ABSENT}"', "ABSENT is not set"),
        ("auth", '{ file = "token" }', "Move it above"),
        ("poll", None, "or a callback"),
        ("patience", "-1", "number of seconds"),
        ("ignore_case", '"yes"', "true or false"),
        ("start_failed", '"poll.body.error"', "Begin with call or start"),
        ("callback", '{ path = "/hook", tokn = "a" }', "Did you mean token?"),
        ("callback", '{ path = "/hook", token = "", task_id = "poll.body.id" }', "it is missing"),
        ("callback", '{ path = "/{id}", token = "a", task_id = "poll.body.id" }', "no {name}"),
        ("callback", '{ path = "/hook", token = "a", task_id = "start.body.id" }', "Begin with poll"),
    ],
)
def test_a_mistake_is_refused_with_its_route_its_key_and_the_fix(read, key, value, told):
    with pytest.raises(Mistake) as refusal:
        read(file_for(UPSTREAM, **{key: value}))
    assert f"route 1 (POST /servers/{{server}}/tasks): {key}" in str(refusal.value)
    assert told in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("name = ", "not TOML"),
        (file_for("127.0.0.1:1"), "upstream: it must be a URL"),
        (file_for("http://ann:secret@127.0.0.1:1"), "Put Authorization in headers"),
        (file_for(UPSTREAM).replace("[[route]]", "[route]"), "[[route]]"),
        (file_for(UPSTREAM, match='"/tasks"'), "a method and a path"),
        (file_for(UPSTREAM, poll=None, callback=CALLBACK), "timeout: without poll"),
        (file_for(UPSTREAM, callback=CALLBACK.replace("/hook", "/servers/a/tasks")), "it hides POST /servers"),
        ('auth = { file = "token" }\n' + file_for(UPSTREAM), "so does headers"),
        ('auth = { file = "a", command = ["b"] }\n' + NO_LOGIN, "several sources"),
        ('auth = { command = "gcloud auth" }\n' + NO_LOGIN, "auth.command: it must be a list"),
        ('auth = { token_url = "login.example" }\n' + NO_LOGIN, "auth.token_url: it must be a URL"),
        ('auth = { token_url = "https://login.example", client_id = "a" }\n' + NO_LOGIN, "auth.client_secret"),
        ('ca = "absent.pem"\n' + NO_LOGIN, "ca: absent.pem can't be read"),
        ('ca = "wrapper.toml"\n' + NO_LOGIN, "holds no certificate"),
    ],
)
def test_a_mistake_outside_the_routes_is_refused(read, text, told):
    with pytest.raises(Mistake) as refusal:
        read(text)
    assert told in str(refusal.value)


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_fills_in_only_what_is_left_out(read, name):
    own = {"match": '"POST /x"', "preset": f'"{name}"', "poll": "{ every = 7 }", "failed": '"poll.body.broken"'}
    (route,) = read(file_for(UPSTREAM, own)).routes.values()
    assert (route.every, route.failed.text, route.succeeded.text) == (7, "poll.body.broken", PRESETS[name]["succeeded"])
    assert route.patience == (0 if name == "rclone" else 30)


@pytest.mark.parametrize("file", sorted((CHECKOUT / "examples").glob("*.toml")), ids=lambda file: file.name)
def test_each_example_passes_the_check_with_no_warning(file, tmp_path):
    environment = dict.fromkeys(re.findall(r"\$\{(\w+)}", file.read_text()), "http://127.0.0.1:1")
    (tmp_path / "gcloud").touch(0o755)
    environment["PATH"] = str(tmp_path)
    done = CliRunner().invoke(wrap, [str(file), "--check"], env=environment)
    assert (done.exit_code, done.stderr) == (0, "")


def test_an_entity_that_letter_case_would_split_gets_a_warning(read):
    assert not list(doubts_about(read(file_for(UPSTREAM))))
    configuration = read(file_for(UPSTREAM, ignore_case="true"))
    assert configuration.route_for("POST", "/SERVERS/İDb1/Tasks")[1] == {"server": "İDb1"}
    assert "Write lower(call.path.server)." in next(doubts_about(configuration))


def test_a_command_that_is_not_installed_gets_a_warning(read):
    assert "no program absent" in next(doubts_about(read('auth = { command = ["absent"] }\n' + NO_LOGIN)))


@pytest.mark.parametrize(
    ("text", "paths"),
    [
        ("start.body.jobs[0].id", {"start.body.jobs"}),
        ("start.body.jobs[?a == b].id | [0]", {"start.body.jobs"}),
        ("call.body.{a: x, b: y.z}", {"call.body.x", "call.body.y.z"}),
        ("max_by(start.body.all, &size).id || !(call.query.q)", {"start.body.all", "call.query.q"}),
        ("start.body.*.id", {"start.body"}),
    ],
)
def test_an_expression_knows_what_it_reads(text, paths):
    assert {".".join(path) for path in Expression("key", text).paths} == paths


def test_a_route_matches_however_its_path_is_spelled(read):
    configuration = read(file_for(UPSTREAM))
    for path in ("/servers/a%2Fb/tasks", "//servers/a%2fb/%74asks/"):
        assert configuration.route_for("POST", path)[1] == {"server": "a/b"}
    assert configuration.route_for("GET", "/servers/a/tasks") is None
    assert configuration.route_for("POST", "/servers/a/b/tasks") is None


@pytest.mark.parametrize(
    ("match", "path", "values"),
    [
        ("/{name}:stop", "/a:stop:stop", {"name": "a:stop"}),
        ("/{name}:stop", "/:stop", None),
        ("/v{a}-{b}.x", "/v1-2-3.x", {"a": "1-2", "b": "3"}),
        ("/v{a}-{b}.x", "/v1-2-.x", {"a": "1", "b": "2-"}),
        ("/v{a}-{b}.x", "/v-2.x", None),
        ("/a{name}a", "/a", None),
        ("/{a}{b}", "/xyz", {"a": "xy", "b": "z"}),
        ("/servers/{name}/tasks", "/servers/../tasks", {"name": ".."}),
        pytest.param("/{a}-{b}-{c}-{d}.x", "/" + "-" * 60_000, None, id="long"),
    ],
)
def test_each_name_in_a_segment_takes_at_least_a_letter_and_the_earlier_takes_more(read, match, path, values):
    configuration = read(file_for(UPSTREAM, match=f'"POST {match}"', data=None, indices=None, exclusive=None))
    assert (configuration.route_for("POST", path) or (None, None))[1] == values


def test_a_path_that_leaves_the_upstreams_own_and_comes_back_matches(read):
    configuration = read(file_for(f"{UPSTREAM}/api"))
    assert configuration.route_for("POST", "/../api/servers/db1/tasks")[1] == {"server": "db1"}
    assert configuration.route_for("POST", "/../other/servers/db1/tasks") is None


def test_a_variable_may_have_a_default(read):
    assert read(file_for("${ABSENT:-http://127.0.0.1:7}")).upstream == "http://127.0.0.1:7"


def test_compose_gives_the_wrapper_a_valid_file_its_variables_and_both_scopes():
    services = yaml.safe_load((CHECKOUT / "docker/compose.wrapper.yaml").read_text())["services"]
    wrapper = services["wrapper"]
    source, target, _ = wrapper["volumes"][0].split(":")
    options = wrap.make_context("wrap", wrapper["command"][1:]).params
    assert (str(options["file"]), str(options["metrics_port"])) == (target, wrapper["environment"]["ACTIVITY_PORT"])
    upstream = load(CHECKOUT / "docker" / source, wrapper["environment"]).upstream
    assert (upstream, ":5572" in services["rclone"]["command"]) == ("http://rclone:5572", True)
    keys = services["activity"]["environment"]["ACTIVITY_API_KEYS"]
    assert all(f"{scope}:${{WRAPPER_KEY" in keys for scope in ("write", "work"))


def test_compose_gives_each_container_an_ordinary_network_and_only_the_wrapper_reaches_rclone():
    document = yaml.safe_load((CHECKOUT / "docker/compose.wrapper.yaml").read_text())
    services = document["services"]
    assert not any("network_mode" in each for each in services.values())
    joined = {name: set(each.get("networks", ["default"])) for name, each in services.items()}
    assert set().union(*joined.values()) == {"default", *document["networks"]}
    assert {name for name in joined if joined[name] & joined["rclone"]} == {"rclone", "wrapper"}
    assert joined["wrapper"] & joined["activity"]
    assert ("ports" in services["rclone"], services["wrapper"]["ports"][0].endswith(":8090")) == (False, True)


def test_check_tells_a_good_file_from_a_bad_one(monkeypatch):
    monkeypatch.setattr("activity_service.logs.configure", lambda _: None)  # It would take over the tests' logging.
    arguments = ["--check", str(CHECKOUT / "examples/rclone.toml")]
    good, bad = (CliRunner().invoke(wrap, arguments, env={"RCLONE_LOGIN": login}) for login in ("x", None))
    assert (good.exit_code, bad.exit_code) == (0, 2)
    assert "POST /sync/{operation}" in good.output
    assert "headers.Authorization: the variable RCLONE_LOGIN is not set" in bad.output
